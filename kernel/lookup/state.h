/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The state of the layer that knows, in bounded memory, where content is and how it is used. Each
 * part's header states its contract.
 */
#ifndef DD_LOOKUP_STATE_H
#define DD_LOOKUP_STATE_H

#include <linux/seqlock.h>

#include <dm-dedup/policy.h>

#include "lookup/claim.h"
#include "meta/state.h"

/* Streams: first the equal slices, then one for each range record. */
#define DD_SLICES	32U
#define DD_STREAMS	(DD_SLICES + DD_MAX_RANGES)

struct dd_span {
	u64 first;
	u64 end;
	u8 stream;
	bool protect;
	u16 tag;	/* for its buffers */
};

/* A disk or a snapshot of a pool. */
struct dd_disk {
	u64 first;
	u64 end;
	u64 quota;
	atomic64_t held;	/* mapped blocks, in the leaves before the next */
	u64 counted;		/* moves past a leaf under its lock, and past a hole under the map's grow_lock */
	u32 generation;		/* of its last change; see changes.h */
	u8 domain;
	u8 stream;
	struct rcu_head rcu;
};

struct dd_disk_list {
	struct rcu_head rcu;
	unsigned int count;
	struct dd_disk *disks[];	/* in order */
};

struct dd_disks {
	struct mutex lock;		/* held to change the list or a disk, and to count */
	struct dd_disk_list __rcu *list;
	bool known;
};

struct dd_ranges {
	struct mutex records_lock;	/* changing them takes the state lock too */
	struct dd_range records[DD_MAX_RANGES];

	seqlock_t lock;			/* guards the same, in order, for the I/O path */
	struct dd_span spans[DD_MAX_RANGES];
	unsigned int count;
	bool any_protected;		/* or, in a pool, in a domain of its own */
};

struct dd_stream_totals {
	u64 reads;
	u64 writes;
	u64 hashed;
	u64 deduplicated;
};

/* What one CPU has seen of a stream, and of that what it has not passed on to the policies yet. */
struct dd_stream_view {
	struct dd_stream_totals totals;
	struct_group(news,
		     u16 reads;
		     u16 writes;
		     u16 read_blocks;
		     u16 blocks;
		     u16 sampled;
		     u16 sampled_new;
		     u16 runs;
		     u16 duplicate_blocks;
		     u32 hits;
	);
};

struct dd_stream {
	spinlock_t lock;		/* guards changes of the rest */
	struct dd_stream_totals forgotten;	/* the totals when it became another stream */
	struct_group(state,
		     u32 reports;
		     struct dd_run_lengths runs;
		     struct dd_locality_sample sample;
		     u32 locality;
		     u32 weight;
		     u64 interval_blocks;
		     u64 interval_hits;
		     struct dd_trend trend;
	);
} ____cacheline_aligned_in_smp;

struct dd_stream_views {
	struct dd_stream_view of[DD_STREAMS];
};

struct dd_streams {
	struct dd_stream stream[DD_STREAMS];
	struct dd_stream_views __percpu *views;
	DECLARE_BITMAP(barred, DD_STREAMS);	/* from the index; a bit changes under its stream's lock */
	atomic_long_t until_weighing ____cacheline_aligned_in_smp;	/* blocks */
	struct mutex weigh_lock;
};

#define DD_INDEX_SHARDS		16
#define DD_INDEX_HOLES		32
/* Entries are on one LRU list for each stream, or on one for all. */
#define DD_INDEX_SHARED_LIST	DD_STREAMS
#define DD_INDEX_LISTS		(DD_STREAMS + 1)

/* The heads of chains. Entries are numbered, not pointed to, to keep them small. */
struct dd_buckets {
	u32 *heads;
	u32 count;
};

/* While it is being resized, the old buckets from @moved on still count. */
struct dd_index_table {
	struct dd_buckets now;
	struct dd_buckets old;
	u32 moved;
};

/*
 * A shard stores the entries whose digests hash to it, and chains those whose blocks do, wherever
 * they are stored. Take a digest lock before a block lock. Both are taken in interrupt context.
 */
struct dd_index_shard {
	spinlock_t digest_lock;		/* guards the entries, by_digest and the lists */
	u32 used;			/* entries are kept dense: 1 to used, but for a few holes */
	u32 hole_count;
	u32 holes[DD_INDEX_HOLES];
	u32 limit;
	u32 newest[DD_INDEX_LISTS];
	u32 oldest[DD_INDEX_LISTS];
	u32 length[DD_INDEX_LISTS];
	u8 victim;			/* the list that loses the next entries */
	u8 victim_turns;
	struct dd_index_table by_digest;
	struct dd_index_entry **chunks;	/* replaced under RCU, which either kind of lock holds off */
	spinlock_t block_lock ____cacheline_aligned_in_smp;	/* guards by_block and its chains */
	struct dd_index_table by_block;
} ____cacheline_aligned_in_smp;

struct dd_index {
	u64 key[2];				/* so that chosen data cannot lengthen a chain */
	u32 capacity;				/* entries that a shard's tables can serve */
	u32 weights[DD_INDEX_LISTS];		/* lists get room in proportion */
	struct dd_index_shard shards[DD_INDEX_SHARDS];
};

#define DD_READ_CACHE_SHARDS 16

struct dd_read_cache_shard {
	spinlock_t lock;		/* guards the rest, and its copies' data */
	struct rb_root copies;
	struct list_head lru;		/* least recently used first */
	long credit;			/* towards fills of a full cache, on flash */
} ____cacheline_aligned_in_smp;

struct dd_read_cache {
	struct dd_read_cache_shard shards[DD_READ_CACHE_SHARDS];
	atomic_long_t blocks;
	atomic_t filling;
	atomic_t next_victim;
	long limit;
};

#define DD_PACK_SLOTS		32U
#define DD_PACK_DECODERS	4U
#define DD_PACK_LISTINGS	64U

/* Room for one pack's content. */
struct dd_pack_slot {
	struct list_head lru;	/* while it has no user */
	u64 pack;		/* 0 if nobody may find it */
	unsigned int users;
	int state;		/* a flaw, or negative while it is being loaded */
	unsigned int places;
	unsigned long read_at;	/* in jiffies */
	unsigned long served;	/* a bit for each place */
	void *data;
};

struct dd_pack_decoder {
	struct mutex lock;	/* guards the rest */
	void *image;
	void *workspace;
};

/* What a pack's header says. */
struct dd_pack_listing {
	u64 pack;
	unsigned int places;
	u64 fingerprints[DD_PACK_PLACES];
};

struct dd_packs {
	unsigned int slot_count;	/* 0 until all is allocated */
	unsigned int decoder_count;
	u64 bytes;
	struct mutex queue_lock;	/* held by the one reader who waits for slots */
	wait_queue_head_t changed;
	struct dd_pack_decoder decoders[DD_PACK_DECODERS];

	spinlock_t lock;		/* guards the rest, and each slot's first three fields */
	struct list_head unused;	/* the next to be reused comes first */
	unsigned int unused_count;
	unsigned int made;		/* packs, so that a listing of an earlier one can be told */
	struct dd_pack_slot slots[DD_PACK_SLOTS];
	struct dd_pack_listing *listings;
};

#define DD_FETCHED_SLOTS 256

/* A fingerprint page among the neighbours. Like them, it is shared without a lock. */
struct dd_fetched {
	u64 page;		/* plus 1 */
	u32 number;		/* of its fetch */
	u32 hits;
};

struct dd_sampler {
	struct dd_fetched fetched[DD_FETCHED_SLOTS];
	atomic_t fetches;

	spinlock_t lock;	/* guards the next three */
	bool running;
	u64 next_group;
	u64 end_group;
	struct delayed_work work;
};

#define DD_WISHES 16

/* A fingerprint page that a ghost has asked for. */
struct dd_wish {
	u64 page;
	unsigned int list;
};

struct dd_swap {
	spinlock_t lock;	/* guards the rest */
	bool running;
	unsigned int asked;
	unsigned int served;
	struct dd_wish wishes[DD_WISHES];
	struct work_struct work;
};

#define DD_CHANGE_SLOTS (DD_CHANGE_PAGES * DD_COUNT_SLOTS)

#define DD_GAPS 128

/* Logical blocks among which leaves have been freed, and the generation of their last change. */
struct dd_gap {
	u64 first;
	u64 end;
	u32 generation;
};

struct dd_changes {
	u64 history;		/* 0 until someone names a moment; both under the state lock */
	u32 generation;
	unsigned int shift;	/* a part has 1 << shift blocks */
	u32 slots[DD_CHANGE_SLOTS];

	spinlock_t gap_lock;	/* guards the rest */
	unsigned int gap_count;
	struct dd_gap gaps[DD_GAPS];
};

struct dd_budget {
	struct mutex lock;		/* held to change the rest, and the caches' limits */
	u64 total;
	struct dd_memory_shares shares;
	u64 boundary;			/* the index's bytes, before others borrow */
	u64 credit;			/* the most that the summaries may borrow, and what they have */
	u64 loan;
	unsigned int wanted_in_flight;	/* blocks: the limit that writes have asked for */
	u64 counted_misses;
	u32 miss_share;			/* of recent requests, in units of DD_SHARE_ONE */
	u64 index_bytes;
	u64 read_cache_bytes;
	struct dd_ghost_hits counted;	/* the totals at the last move */
	unsigned int __percpu *requests;	/* since iCache's last turn */
	struct work_struct icache_work;
	struct work_struct loan_work;
};

struct dd_lookup {
	struct dd_base *base;
	struct dd_meta *meta;

	struct dd_sketches __rcu *sketches;
	struct dd_budget budget;
	struct dd_ranges ranges;
	struct dd_disks disks;
	struct dd_streams streams;
	struct dd_index index;
	struct dd_claims claims;
	struct dd_read_cache read_cache;
	struct dd_packs packs;
	struct dd_sampler sampler;
	struct dd_swap swap;
	struct dd_changes changes;
};

#endif
