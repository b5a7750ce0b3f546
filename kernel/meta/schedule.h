/* SPDX-License-Identifier: GPL-2.0-or-later */
/* When commits and chores run, who waits for them, and the commit lock. */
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

void dd_commit_kick(struct dd_meta *meta);
/* Starts to write the oldest dirty pages, if there are many. */
void dd_relief_kick(struct dd_meta *meta);
/* These start a timer, and the last applies new delays to those that are running. */
void dd_commit_later(struct dd_meta *meta);
void dd_checkpoint_later(struct dd_meta *meta);
void dd_prune_later(struct dd_meta *meta);
void dd_commit_retime(struct dd_meta *meta);
void dd_timers_stop(struct dd_meta *meta);

/*
 * The commit waits for no request, so this may be called with anything held but a page's lock.
 * It waits for a commit that starts after the call; see dd_is_writable() for how that went.
 */
void dd_commit_wait(struct dd_meta *meta);
/* The same, but it only makes the groups' marks durable, or gives -ENOSPC if the volume stalls first. */
int dd_marks_wait(struct dd_meta *meta);

/* A request is to be made durable. The second says whether that has happened lately. */
void dd_commit_asked(struct dd_meta *meta);
bool dd_commits_are_awaited(struct dd_meta *meta);
/*
 * On a slow device, each of a commit's writes would wait behind those of writeback. While the first
 * says so, writeback therefore calls the second before each request that it sends below.
 */
bool dd_commits_need_the_device(struct dd_meta *meta);
void dd_commit_let_pass(struct dd_meta *meta);
/* Before each step of a trim or a task, which then leaves little for someone else's flush to write. */
void dd_commit_give_way(struct dd_meta *meta);

/* What the upkeep can be asked for. It always applies the drops that are durable. */
enum dd_chore {
	DD_CHORE_DROPS		= BIT(0),
	DD_CHORE_COMMIT		= BIT(1),	/* commits first */
	DD_CHORE_PRUNE		= BIT(2),	/* frees the map pages that have been found empty */
	DD_CHORE_RELIEF		= BIT(3),	/* writes tables if too many pages are dirty */
	DD_CHORE_CLOSE		= BIT(4),	/* writes them all, and closes the groups at rest */
	DD_CHORE_LAZY		= BIT(5),	/* the time of lazy_delay_ms has passed */
	DD_CHORES_RECLAIM	= DD_CHORE_COMMIT | DD_CHORE_PRUNE,
	DD_CHORES_CHECKPOINT	= DD_CHORES_RECLAIM | DD_CHORE_CLOSE,
};

void dd_chores_init(struct dd_chores *chores);
void dd_chores_kick(struct dd_meta *meta, unsigned int chores);
/* Like dd_commit_wait(). */
void dd_chores_wait(struct dd_meta *meta, unsigned int chores);
/* The same, but it gives -ENOSPC instead of outwaiting a stall. */
int dd_chores_wait_or_stall(struct dd_meta *meta, unsigned int chores);
/* For a stall: wakes those who look out for one, and fails the requests that wait for a commit. */
void dd_waiters_rouse(struct dd_meta *meta);
void dd_commit_refuse_waiters(struct dd_meta *meta);
/* For a reader of the space figures: gives the drops that are durable a second to be applied. */
void dd_drops_await(struct dd_meta *meta);

/* The only way to take the commit lock. After a write of one's own, see dd_commit_unlock(). */
void dd_commit_lock(struct dd_meta *meta);
/* For how many jiffies its holder, or a flush that bypasses it, has been at work. */
unsigned long dd_commit_age(struct dd_commit *commit);

#endif
