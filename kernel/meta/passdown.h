/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Discards freed blocks on the device below, in the background. What is queued is only a hint,
 * and the blocks may be reused at once: the worker looks again under the count page's lock, and
 * keeps the allocator off those blocks until its discards have ended.
 *
 * A device ignores a discard of less than its granularity, so each is widened to the whole units
 * that are free. What does not fit the queue is remembered coarsely, and all its free space goes.
 */
#ifndef DD_PASSDOWN_H
#define DD_PASSDOWN_H

#include <linux/mutex.h>
#include <linux/wait.h>
#include <linux/workqueue.h>

struct dd_volume;

#define DD_MISSED_PARTS 32768

struct dd_passdown {
	struct dd_freed *open;		/* being filled, under the commit lock */
	spinlock_t lock;		/* guards the queue */
	struct list_head queue;
	atomic_t backlog;
	wait_queue_head_t progress;
	struct mutex busy_lock;		/* held while any block is being discarded */
	u64 busy_first;			/* which ones; no block while the end is 0 */
	u64 busy_end;
	struct work_struct work;
	DECLARE_BITMAP(missed, DD_MISSED_PARTS);	/* equal parts of the device */
};

void dd_passdown_init(struct dd_passdown *passdown);

/* Under the lock of the block's count page. */
static inline bool dd_passdown_is_busy(const struct dd_passdown *passdown, u64 block)
{
	return block < READ_ONCE(passdown->busy_end) && block >= READ_ONCE(passdown->busy_first);
}

/* For the commit: note each freed block, in ascending order, and then start. */
void dd_passdown_note(struct dd_volume *vol, u64 block);
void dd_passdown_start(struct dd_volume *vol);

/* Holds back a discard from above while the device below is far behind. */
void dd_passdown_throttle(struct dd_volume *vol);
void dd_passdown_drain(struct dd_volume *vol);

#endif
