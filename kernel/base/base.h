/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What every layer stands on: the devices, the mode, the settings in force, threads and counters. */
#ifndef DD_BASE_H
#define DD_BASE_H

#include <linux/device-mapper.h>
#include <linux/dm-ioctl.h>

#include <dm-dedup/counters.h>
#include <dm-dedup/protocol.h>
#include <dm-dedup/validate.h>

#include "base/admission.h"
#include "base/buffer.h"

#define DM_MSG_PREFIX DD_TARGET_NAME

#define DD_CAUSE_SIZE		160
#define DD_FULL_PATIENCE	(60 * HZ)	/* with `when_full queue` */
#define DD_PROOF_KEY_SIZE	32

/* A work waits only for works further down, so one thread for each queue ensures progress. */
enum dd_queue {
	DD_QUEUE_SNAPSHOT,
	DD_QUEUE_READ,
	DD_QUEUE_UNPACK,
	DD_QUEUE_CHECK,
	DD_QUEUE_DISCARD,
	DD_QUEUE_WRITE,
	DD_QUEUE_WRITEBACK,	/* writes that hold their blocks and have to wait: those in the */
	DD_QUEUE_STALLED,	/* background, and those that someone is waiting for */
	DD_QUEUE_HASH,
	DD_QUEUE_SPACE,
	DD_QUEUE_FINISH,
	DD_QUEUE_PASSDOWN,
	DD_QUEUE_UPKEEP,
	DD_QUEUE_COMMIT,
	DD_QUEUE_COUNT,
};

/* The record of incidents; see upkeep/logbook.h. Changes take the cause's lock. */
struct dd_incidents {
	struct dd_incident last[DD_INCIDENT_KINDS];
	bool unsaved;
	bool unannounced;
	bool is_kept;			/* the work may be queued */
	unsigned long quiet_until;	/* in jiffies */
	struct delayed_work work;
	void *keeper;			/* for the work */
};

/* A thin device below that has no room; see upkeep/stall.h. */
struct dd_refusals {
	bool of_data;			/* the last write that needed room there was refused, */
	bool of_overwrites;		/* and it was in place, as below a snapshot */
	atomic_t stalls;		/* writers of metadata that are waiting to try again */
	bool limited;			/* they give up, at this time in jiffies: */
	unsigned long limit;
};

struct dd_totals {
	u64 value[DD_COUNTER_COUNT];
};

struct dd_base {
	struct mapped_device *md;
	char name[DM_NAME_LEN];		/* for the log; its last byte stays 0 */
	struct block_device *data;
	struct block_device *metadata;	/* the same as data if there is one device */
	struct dd_geometry geo;		/* changes only while suspended */
	unsigned int sector_size;
	u8 uuid[DD_UUID_SIZE];
	u32 seed;
	struct crypto_shash *sha256;	/* NULL with xxhash64 */
	bool has_auto_hash;
	bool is_pool;
	u8 proof_key[DD_PROOF_KEY_SIZE];	/* neither it nor a digest made with it leaves memory */
	u64 settings[DD_SETTING_COUNT];	/* in force, with auto resolved where it can be */

	enum dd_mode mode;		/* changed only by dd_change_mode() */
	unsigned long full_since;	/* when it last became out_of_space, in jiffies */
	struct dd_refusals refusals;
	bool read_only;			/* by its table, whatever the mode */
	bool flush_failed;		/* under the commit lock, or by a flush that bypasses it */
	u64 flush_ns;			/* how long a flush of the data device takes */
	struct mutex event_lock;	/* guards table */
	struct dm_table *table;
	struct work_struct event_work;
	spinlock_t cause_lock;		/* guards the next three; taken in interrupt context */
	char cause[DD_CAUSE_SIZE];	/* of a mode from ro on */
	char failure[DD_CAUSE_SIZE];	/* of the last request that failed */
	struct dd_incidents incidents;

	struct workqueue_struct *queues[DD_QUEUE_COUNT];
	struct bio_set bios;
	struct dd_totals __percpu *totals;
	struct dd_admission admission;
	struct dd_pool compare_pool;	/* for whatever is read back */
};

/* The devices are set, and the rest is zeros. Whatever part fails, destroying can undo the others. */
int dd_base_init(struct dd_base *base, const struct dd_super *super);
/* Waits for all work, so it comes before any layer is destroyed. */
void dd_base_drain(struct dd_base *base);
void dd_base_destroy(struct dd_base *base);

/* Takes up the mapped device's name. Device-mapper tells no target when that changes. */
void dd_base_refresh_name(struct dd_base *base);

static inline bool dd_is_stalled(struct dd_base *base)
{
	return atomic_read(&base->refusals.stalls);
}

static inline bool dd_device_is_full(struct dd_base *base)
{
	return READ_ONCE(base->refusals.of_data) || dd_is_stalled(base);
}

static inline u64 dd_setting(struct dd_base *base, enum dd_setting setting)
{
	return READ_ONCE(base->settings[setting]);
}

static inline bool dd_seeks(struct dd_base *base)
{
	return dd_setting(base, DD_SET_PROFILE) == DD_PROFILE_HDD;
}

static inline void dd_count(struct dd_base *base, enum dd_counter counter, u64 events)
{
	this_cpu_add(base->totals->value[counter], events);
}

u64 dd_total(struct dd_base *base, enum dd_counter counter);

#endif
