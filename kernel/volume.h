/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A volume: everything that outlives a table reload. Tables that name the same devices share one.
 * Each part has its own header, which states its contract.
 */
#ifndef DD_VOLUME_H
#define DD_VOLUME_H

#include <linux/device-mapper.h>

#include <dm-dedup/counters.h>
#include <dm-dedup/protocol.h>

#include "base/compat.h"
#include "base/slab.h"
#include "control/config.h"
#include "control/grow.h"
#include "control/message.h"
#include "control/task.h"
#include "io/request.h"
#include "lookup/budget.h"
#include "lookup/changes.h"
#include "lookup/heat.h"
#include "lookup/index.h"
#include "lookup/readcache.h"
#include "lookup/sample.h"
#include "lookup/stream.h"
#include "meta/alloc.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/map.h"
#include "meta/member.h"
#include "meta/pageout.h"
#include "meta/passdown.h"
#include "meta/recount.h"
#include "meta/refcount.h"
#include "meta/space.h"
#include "meta/super.h"

#define DM_MSG_PREFIX DD_TARGET_NAME

/* A work waits only for works further down, so one thread for each queue ensures progress. */
enum dd_queue {
	DD_QUEUE_READ,
	DD_QUEUE_DISCARD,
	DD_QUEUE_WRITE,
	DD_QUEUE_STALLED,	/* short writes that hold their blocks and have to wait */
	DD_QUEUE_HASH,
	DD_QUEUE_SPACE,
	DD_QUEUE_FINISH,
	DD_QUEUE_PASSDOWN,
	DD_QUEUE_COMMIT,
	DD_QUEUE_COUNT,
};

/* What device-mapper is about to send back of a read that was split. Only a hint. */
struct dd_remainder {
	sector_t sector;
	unsigned int sectors;
	bool small;
	bool random;
};

/* One for each CPU. */
struct dd_totals {
	u64 value[DD_COUNTER_COUNT];
	unsigned int requests;		/* since iCache's last turn */
	struct dd_remainder remainder;
};

#define DD_CAUSE_SIZE 160

/* A request that has failed. */
struct dd_failure {
	const char *what;
	sector_t sector;
	unsigned int sectors;
	int error;
};

struct dd_volume {
	struct list_head node;		/* these four under the registry's lock */
	unsigned int users;
	unsigned int writable_users;
	struct dd_sysfs *sysfs;

	struct mapped_device *md;
	const char *name;
	struct block_device *data;
	struct block_device *metadata;	/* the same as data if there is one device */
	struct dd_geometry geo;		/* only grows, and only while suspended */
	struct dd_geometry planned;	/* what to, if it has a logical size */
	unsigned int sector_size;
	u8 uuid[DD_UUID_SIZE];
	u32 seed;
	struct crypto_shash *sha256;	/* NULL with xxhash64 */

	struct mutex state_lock;	/* held to suspend, to resume and by messages that do I/O */
	bool loaded;
	bool running;
	bool frozen;			/* for hibernation */

	enum dd_mode mode;		/* changed only by dd_change_mode() */
	bool read_only;			/* by its table, whatever the mode */
	struct mutex event_lock;	/* guards table */
	struct dm_table *table;
	struct work_struct event_work;
	spinlock_t cause_lock;		/* guards the next two; taken in interrupt context */
	char cause[DD_CAUSE_SIZE];	/* of a mode from ro on */
	struct dd_failure failure;	/* the last */

	struct dd_header header;	/* these four under the commit lock */
	struct dd_header label;		/* of the data device */
	bool flush_failed;
	bool reverted;

	struct workqueue_struct *queues[DD_QUEUE_COUNT];
	struct bio_set bios;
	struct dd_totals __percpu *totals;
	struct dd_pump __percpu *pumps;
	atomic_t fingerprint_credit;

	struct dd_config config;
	struct dd_budget budget;
	struct dd_cache cache;
	struct dd_map map;
	struct dd_groups groups;
	atomic64_t stakes[DD_STAKE_COUNT];
	struct dd_alloc alloc;
	struct dd_index index;
	struct dd_damage damage;
	struct dd_lapses lapses;
	struct dd_read_cache read_cache;
	struct dd_sampler sampler;
	struct dd_ranges ranges;
	struct dd_streams streams;
	struct dd_changes changes;
	struct dd_inflight inflight;
	struct dd_claims claims;
	struct dd_locks locks;
	struct dd_block_pool write_pool;
	struct dd_block_pool compare_pool;
	struct dd_commit commit;
	struct dd_pageout pageout;
	struct dd_recount recount;
	struct dd_space space;
	struct dd_passdown passdown;
	struct dd_trim trim;
};

static inline u64 dd_setting(struct dd_volume *vol, enum dd_setting setting)
{
	return READ_ONCE(vol->config.in_force[setting]);
}

static inline void dd_count(struct dd_volume *vol, enum dd_counter counter, u64 events)
{
	this_cpu_add(vol->totals->value[counter], events);
}

static inline enum dd_mode dd_mode(struct dd_volume *vol)
{
	const enum dd_mode mode = READ_ONCE(vol->mode);

	return READ_ONCE(vol->read_only) && mode < DD_MODE_RO ? DD_MODE_RO : mode;
}

static inline bool dd_is_writable(struct dd_volume *vol)
{
	return dd_mode(vol) < DD_MODE_RO;
}

/* volume.c. Neither function does I/O to change the devices. */
struct dd_volume *dd_volume_create(struct mapped_device *md, struct block_device *data,
				   struct block_device *metadata, const struct dd_header *header);
void dd_volume_destroy(struct dd_volume *vol);
/* @settings is NULL unless the table is a new one. A failure shows in the mode. */
void dd_volume_resume(struct dm_target *ti, struct dd_volume *vol, const struct dd_layer *settings);
/* With no request in flight. */
void dd_volume_suspend(struct dd_volume *vol);
/*
 * For hibernation, while no task runs. From freezing to thawing the volume writes nothing by itself.
 * Freezing gives -EBUSY if its requests do not end. Rechecking is for memory that has been restored.
 */
int dd_volume_freeze(struct dd_volume *vol);
int dd_volume_recheck(struct dd_volume *vol);
int dd_volume_thaw(struct dd_volume *vol);

/* mode.c. None of these sleeps. Those that return a number return -EIO. */
void dd_mode_init(struct dd_volume *vol);
void dd_raise_event(struct dd_volume *vol);
bool dd_change_mode(struct dd_volume *vol, enum dd_mode from, enum dd_mode to);
void dd_fail(struct dd_volume *vol, const char *why);
__printf(2, 3) int dd_stop_writing(struct dd_volume *vol, const char *why, ...);
int dd_damaged(struct dd_volume *vol, u64 block, const char *fault);
void dd_note_failure(struct dd_volume *vol, const struct dd_failure *failure);
void dd_answer_cause(struct dd_volume *vol, struct dd_reply *reply);

/* What a table asks for. */
struct dd_claimant {
	struct mapped_device *md;
	struct block_device *data;
	struct block_device *metadata;
	bool writable;
};

/* registry.c. One volume for each device, whichever table asks, and one writer for each UUID. */
struct dd_volume *dd_registry_get(const struct dd_claimant *table, const char **fault);
void dd_registry_put(struct dd_volume *vol, bool writable);
/* Visits the volumes, the newest first, until a visit fails. */
int dd_registry_visit(int (*visit)(struct dd_volume *vol));
/* Gives the mapped device's sysfs directory to this volume. */
void dd_registry_expose(struct dd_volume *vol);

/* stats.c. Safe at any moment, and needs no I/O. */
u64 dd_total(struct dd_volume *vol, enum dd_counter counter);
void dd_stat_print(struct dd_volume *vol, enum dd_counter counter, char text[DD_VALUE_SIZE]);

/* hibernate.c */
int dd_hibernation_init(void);
void dd_hibernation_exit(void);

/* sysfs.c */
int dd_sysfs_add(struct dd_volume *vol);
void dd_sysfs_remove(struct dd_volume *vol);

#endif
