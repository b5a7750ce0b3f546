/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Locks on ranges of logical blocks: shared for reads, exclusive for changes, granted in order of
 * arrival. A request holds its lock until its I/O has ended. So once an entry is replaced no I/O
 * through the old one is in flight, and an overwrite in place overlaps nothing.
 *
 * No worker sleeps here: a lock that has to wait queues its work when it may go on.
 */
#ifndef DD_LOCK_H
#define DD_LOCK_H

#include <linux/completion.h>
#include <linux/spinlock.h>
#include <linux/workqueue.h>

#include "base/types.h"

#define DD_LOCK_SHARDS 128

/* The part of a range that lies in one leaf. */
struct dd_lock_part {
	struct list_head node;
	struct dd_lock *lock;
	u64 first;
	u64 end;
	bool waiting;
};

struct dd_lock {
	struct dd_lock_part parts[2];
	u8 count;
	u8 entered;
	bool exclusive;
	unsigned long since;		/* in jiffies: when it was last asked for */
	struct workqueue_struct *queue;
	struct work_struct work;
	struct completion *waiter;	/* if set, woken instead */
};

struct dd_lock_shard {
	spinlock_t lock;	/* guards the rest; reads unlock in interrupt context */
	struct list_head parts;
	unsigned int writers;
	unsigned int waiters;
} ____cacheline_aligned_in_smp;

struct dd_locks {
	struct dd_lock_shard shards[DD_LOCK_SHARDS];
};

void dd_locks_init(struct dd_locks *locks);

/* The range has at most DD_MAP_SLOTS blocks. The caller sets the queue and the work. */
void dd_lock_prepare(struct dd_lock *lock, dd_logical_t first, unsigned int count, bool exclusive);
/* Adds a second range to a prepared lock. Each must lie within a leaf. */
void dd_lock_include(struct dd_lock *lock, dd_logical_t first, unsigned int count);
/* If this returns false the lock belongs to its work, which calls it again. */
bool dd_lock_acquire(struct dd_locks *locks, struct dd_lock *lock);
/* The same for a thread that can wait. */
void dd_lock_wait(struct dd_locks *locks, struct dd_lock *lock);
/* Leaves the lock ready to be acquired again. Does nothing if it was not acquired. */
void dd_lock_release(struct dd_locks *locks, struct dd_lock *lock);

/* For how many jiffies the oldest lock has been held or awaited, or -1 if there is none. */
long dd_locks_age(struct dd_locks *locks);

#endif
