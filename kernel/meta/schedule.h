/* SPDX-License-Identifier: GPL-2.0-or-later */
/* When commits run, who waits for them, and the commit lock. What a commit does is in commit.c. */
#ifndef DD_SCHEDULE_H
#define DD_SCHEDULE_H

#include <linux/blk_types.h>
#include <linux/mutex.h>
#include <linux/workqueue.h>

#include "meta/state.h"

struct dd_commit_waiter {
	struct list_head node;
	void (*done)(struct dd_commit_waiter *waiter, blk_status_t status);
};

/* A waiter that is expected must join, and is then told by the next commit, or be excused. */
void dd_commit_expect(struct dd_meta *meta);
void dd_commit_join(struct dd_meta *meta, struct dd_commit_waiter *waiter);
void dd_commit_excuse(struct dd_meta *meta);

void dd_commit_data_written(struct dd_meta *meta);

/* A checkpoint is a commit that goes on to write counts and fingerprints, and to close groups. */
void dd_commit_kick(struct dd_meta *meta);
void dd_checkpoint_kick(struct dd_meta *meta);
/* These start a timer, and the last applies new delays to those that are running. */
void dd_commit_later(struct dd_meta *meta);
void dd_checkpoint_later(struct dd_meta *meta);
void dd_commit_retime(struct dd_meta *meta);

/*
 * The commit waits for no request, so these may be called with anything held but a page's lock.
 * They wait for a commit that starts after the call; see dd_is_writable() for how it went.
 */
void dd_commit_wait(struct dd_meta *meta);
void dd_checkpoint_wait(struct dd_meta *meta);

/* The only way to take the commit lock. After a write of one's own, see dd_commit_unlock(). */
void dd_commit_lock(struct dd_meta *meta);
/* For how many jiffies its holder, or a flush that bypasses it, has been at work. */
unsigned long dd_commit_age(struct dd_commit *commit);

#endif
