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

#include "meta/state.h"

void dd_passdown_init(struct dd_passdown *passdown);

/* For the upkeep: note each freed block, in ascending order, and then start. */
void dd_passdown_note(struct dd_meta *meta, dd_physical_t block);
void dd_passdown_start(struct dd_meta *meta);

/* For a request: mark blocks, give them back, and then have all that is free around them discarded. */
void dd_passdown_mark(struct dd_meta *meta, dd_physical_t block);
void dd_passdown_sweep(struct dd_meta *meta);

/* Discards all that is free in a group now, whatever the setting. Returns how many blocks, or an error. */
int dd_passdown_group(struct dd_meta *meta, u64 group);

/* Holds back a discard from above while the device below is far behind. */
void dd_passdown_throttle(struct dd_meta *meta);
/* Waits for the queue. */
void dd_passdown_drain(struct dd_meta *meta);
/* Once no commit will come: also does what was missed, for a few seconds, and forgets the rest. */
void dd_passdown_finish(struct dd_meta *meta);

#endif
