/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The state of the layer that keeps the metadata. Each part's header states its contract. */
#ifndef DD_META_STATE_H
#define DD_META_STATE_H

#include <linux/rbtree.h>

#include <dm-dedup/flaws.h>
#include <dm-dedup/validate.h>

#include "base/device.h"
#include "base/inflight.h"
#include "base/lapse.h"
#include "base/rise.h"
#include "base/summary.h"

#define DD_CACHE_SHARDS 32

enum dd_dirty_list {
	DD_DIRTY_LEAVES,
	DD_DIRTY_FRESH,		/* map pages that no durable parent points to yet */
	DD_DIRTY_DIRECTORY,
	DD_DIRTY_TABLES,	/* counts and fingerprints */
	DD_DIRTY_LISTS,
};

/* Which unused pages go first. */
enum dd_worth {
	DD_SPENT,		/* unlikely to be wanted again, or known by its summary */
	DD_ORDINARY,
	DD_TRUNK,		/* upper map pages and the directory, which lead to many others */
	DD_WORTHS,
};

struct dd_cache_shard {
	spinlock_t lock;
	struct rb_root pages;
	struct list_head unused[DD_WORTHS];	/* least recently used first */
} ____cacheline_aligned_in_smp;

struct dd_cache {
	struct dd_cache_shard shards[DD_CACHE_SHARDS];
	mempool_t pool;
	atomic_long_t pages;
	atomic_long_t trunk_pages;
	atomic_long_t dirty_pages;	/* and the fresh ones, and the empty ones that wait to be freed */
	atomic_long_t dirty_tables;
	wait_queue_head_t relieved;	/* of dirty pages, or of drops */
	atomic_t next_victim;
	unsigned long limit;
	bool starved;			/* the system had no page to give */

	spinlock_t dirty_lock;		/* guards the lists, each of which holds its pages */
	struct list_head dirty[DD_DIRTY_LISTS];
};

#define DD_PAGEOUT_BUFFERS	64
#define DD_COMMIT_LEAVES	256	/* written in one round */

struct dd_meta;

struct dd_page_write {
	void *data;
	u64 sector : 60;
	u64 sectors : 4;
};

struct dd_pageout {
	struct dd_meta *meta;
	blk_opf_t urgency;
	struct dd_batch batch;
	unsigned int used;
	unsigned int pending;
	bool failed;
	bool unflushed;
	void *buffers[DD_PAGEOUT_BUFFERS];
	struct dd_page_write writes[DD_COMMIT_LEAVES];	/* the batch, in case it must be repeated */
};

struct dd_map {
	struct dd_page *root;
	struct mutex grow_lock;		/* serialises the creation of pages */
	mempool_t drop_pool;
	atomic_long_t drops;
	atomic64_t lost;		/* entries; an estimate after a crash, until the next scrub */

	spinlock_t lock;		/* guards the lists, and changes of the rest */
	struct list_head durable;	/* drops that a commit has passed on */
	long drops_passed;
	atomic_long_t drops_applied;
	long drops_overdue;		/* see dd_drops_await() */
	struct list_head empty;		/* pages that were found so, each of which it holds */
	unsigned int empty_pages;
	struct list_head busy;		/* the same, of those that were in use when their turn came */
	u64 unswept;			/* the logical blocks among which there may be others */
	u64 unswept_end;
};

struct dd_cohorts {
	atomic_t requests[2];
};

struct dd_groups {
	u64 pages;			/* directory pages in use; grows under the rotor lock */

	/* Sums over the descriptors, but for pages [summed, unsummed_end) after a crash. */
	atomic64_t data_used;
	atomic64_t tree_used;
	atomic64_t tables_used;
	atomic64_t references;
	atomic64_t pack_blocks;
	atomic64_t packed_blocks;
	atomic64_t withheld[2];		/* by use: blocks that may be free but await the recount */
	u64 summed;			/* passes a page under that page's lock */
	u64 unsummed_end;

	spinlock_t lock;		/* guards the active list */
	struct list_head active;
	atomic_t active_pages;
	atomic_t open;

	unsigned int cohort;
	struct dd_cohorts __percpu *members;
	struct xarray resident;		/* directory pages that are never evicted, and so need no hold */
	atomic_t resident_pages;
};

/* Sums of blocks over the groups. A member sums its whole directory before the first request. */
enum dd_stake {
	DD_STAKE_CAPACITY,	/* of its own groups */
	DD_STAKE_USED,
	DD_STAKE_FREE,	/* that can be allocated now */
	DD_STAKE_PINNED,
	DD_STAKE_FOREIGN,	/* in use in other groups */
	DD_STAKE_BORROWED,
	DD_STAKE_COUNT,
};

#define DD_SHARING_LOCKS 256

#define DD_LANES 8

struct dd_lane {
	struct mutex lock;	/* guards the rest; held across reads of count pages */
	u64 group;
	struct dd_slots left;	/* what it has not passed yet */
	bool crumbs;		/* this group has no long runs: take what comes */
};

struct dd_alloc {
	struct dd_lane lanes[DD_LANES];
	struct dd_lane tree_lane;
	struct dd_lane pack_lane;
	struct mutex rotor_lock;	/* guards the rotors and the directory's growth */
	u64 rotor[2];			/* by use: the group handed out last, or to try first */
	bool turned[2];			/* it is the former */
};

#define DD_MISSED_PARTS 32768

struct dd_passdown {
	struct dd_freed *open;		/* being filled by the upkeep */
	spinlock_t lock;		/* guards the queue */
	struct list_head queue;
	atomic_t backlog;
	wait_queue_head_t progress;
	struct mutex busy_lock;		/* held while any block is being discarded */
	u64 busy_first;			/* which ones; no block while the end is 0 */
	u64 busy_end;
	struct work_struct work;
	DECLARE_BITMAP(missed, DD_MISSED_PARTS);	/* equal parts of the device */
	struct work_struct sweep;	/* goes through those, taking turns with the queue */
	u64 sweep_at;			/* what is left of the present part */
	u64 sweep_end;
};

struct dd_damage {
	bool any;			/* the I/O path looks no further while this is false */
	bool overflowed;		/* some bad blocks are not on record, so every read is checked */
	bool dirty;
	bool has_changed;	/* in this run, so that the disk may list what memory does not */

	spinlock_t lock;		/* guards the record, and changes of the four above */
	struct dd_flaws flaws;

	/* Under the commit lock. */
	void *snapshots[DD_DAMAGE_PAGES];
	unsigned int copied_pages;
	bool copied_overflow;
};

struct dd_commit {
	struct mutex lock;		/* held for all flushes, and all writes but those of tables */
	unsigned long locked_at;	/* in jiffies, as is direct_at */
	void *snapshots[DD_COMMIT_LEAVES];
	unsigned int company;		/* requests that the last commit served or saw arrive */

	spinlock_t state_lock;		/* guards the next eight */
	struct list_head waiters;
	struct list_head served;	/* those that the running commit will answer */
	unsigned int waiting;
	u64 started;
	u64 finished;
	bool wants_all;			/* not only relief from dirty pages */
	bool wants_marks;
	bool serves_requests;		/* the one that has started last */

	atomic_t expected;		/* requests in flight that will join */
	atomic_t data_unflushed;
	unsigned long asked_at;		/* in jiffies: when a request last had to be made durable */
	bool is_slow;			/* the last one that wrote leaves for a request was */
	atomic_t background_steps;	/* since the last whole commit */
	atomic_t direct;		/* a flush is on its way without a commit */
	unsigned long direct_at;
	wait_queue_head_t direct_ended;
	wait_queue_head_t joined;
	wait_queue_head_t done;
	struct work_struct work;
	struct delayed_work map_timer;
};

/* What the layer above is asked to do, beside the commits. */
struct dd_chores {
	spinlock_t lock;		/* guards the next three */
	unsigned int wanted;
	u64 started;
	u64 finished;
	wait_queue_head_t done;
	struct work_struct work;
	struct delayed_work lazy_timer;
	struct delayed_work prune_timer;
};

/* A scan's number, above the index of the first leaf that it has not counted. */
#define DD_SCAN_SHIFT 40

/* What this layer has to know of the recount. */
struct dd_recount_status {
	bool pending;
	u64 position;
	u64 memory;		/* that it may use */
	unsigned int percent;
};

/* What the layers above must be told, or asked. All may sleep, but none may wait for I/O. */
struct dd_listener {
	/* A block's content is about to change, to stop being anyone's, or is in doubt. */
	void (*forget)(struct dd_meta *meta, dd_physical_t block);
	/* Under the lock of its count page: whether the index still has this digest for it. */
	bool (*confirms)(struct dd_meta *meta, dd_physical_t block, const u8 *digest);
	/* Under the lock of its page. Either may be 0. */
	void (*fingerprint_changed)(struct dd_meta *meta, dd_physical_t block, u64 old, u64 new);
	/* There may be more room, or less patience. */
	void (*room_changed)(struct dd_meta *meta);
	/* It has begun or ended. */
	void (*recount_changed)(struct dd_meta *meta);
	/* The summaries have nearly filled their memory. */
	void (*summaries_grew)(struct dd_meta *meta);
	/* It is about to be freed. */
	void (*leaf_goes)(struct dd_meta *meta, dd_logical_t first);
	/* With the leaf locked, in a pool: it maps so many more blocks. */
	void (*mapped_changed)(struct dd_meta *meta, dd_logical_t first, int change);
	void (*counts_spoiled)(struct dd_meta *meta);
	/* The device had no room for a write of metadata. Waits, and returns whether to try again. */
	bool (*stall)(struct dd_meta *meta, bool first);
	/* That write needs no further try. */
	void (*stall_end)(struct dd_meta *meta);
	/* Only this one waits for I/O. */
	void (*do_chores)(struct dd_meta *meta, unsigned int chores);
};

struct dd_meta {
	struct dd_base *base;
	const struct dd_listener *listener;

	struct dd_header header;	/* these three under the commit lock */
	struct dd_header label;		/* of the data device */
	bool reverted;			/* the leaves are as on disk, after a failed flush */
	u64 limit;			/* see dd_limit_of(); set under the state lock, but it may lapse */

	struct dd_cache cache;
	struct dd_summaries summaries;
	struct dd_pageout pageout;	/* for holders of the commit lock */
	struct dd_map map;
	struct dd_groups groups;
	atomic64_t stakes[DD_STAKE_COUNT];
	struct dd_alloc alloc;
	struct dd_inflight inflight;
	struct mutex sharing_locks[DD_SHARING_LOCKS];	/* see refcount.h */
	atomic_t low_space;
	atomic_t wants_extension;	/* it is fuller than `autoextend_percent` */
	struct dd_rise rise;		/* of the used blocks */
	struct dd_passdown passdown;
	atomic_t fingerprint_credit;
	struct dd_lapses lapses;
	struct dd_damage damage;
	struct xarray spoiled;		/* pages of counts; see salvage.h */
	struct dd_commit commit;
	struct dd_chores chores;
	struct dd_recount_status recount;
};

/* Whether a shrink is under way. The tail is what lies on the data device from its limit on. */
static inline bool dd_has_tail(struct dd_meta *meta)
{
	const u64 limit = READ_ONCE(meta->limit);

	return limit && limit < meta->base->geo.data_blocks;
}

/* Of a plain or a packed block. */
static inline bool dd_is_in_tail(struct dd_meta *meta, dd_physical_t block)
{
	const u64 limit = READ_ONCE(meta->limit);

	return limit && dd_last_block_of(block).n >= limit;
}

/* The volume without its tail: all that is allocated from, and that counts as space. */
static inline struct dd_geometry dd_usable_geometry(struct dd_meta *meta)
{
	const u64 limit = READ_ONCE(meta->limit);
	struct dd_geometry geo = meta->base->geo;

	if (limit && limit < geo.data_blocks)
		geo.data_blocks = limit;
	return geo;
}

static inline bool dd_is_recounting(struct dd_meta *meta)
{
	return READ_ONCE(meta->recount.pending);
}

#endif
