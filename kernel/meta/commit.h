/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Makes changes durable, in an order that needs no journal. commit.c says why it is safe. */
#ifndef DD_COMMIT_H
#define DD_COMMIT_H

#include "meta/cache.h"

struct dd_request;

#define DD_COMMIT_LEAVES 256	/* written in one round */

struct dd_commit {
	struct mutex lock;		/* held for all metadata writes and all drops */
	unsigned long locked_at;	/* in jiffies, as is direct_at */
	void *snapshots[DD_COMMIT_LEAVES];
	unsigned int company;		/* requests that the last commit served or saw arrive */

	spinlock_t state_lock;		/* guards the next five */
	struct list_head waiters;
	unsigned int waiting;
	u64 started;
	u64 finished;
	bool wants_checkpoint;

	atomic_t expected;		/* requests in flight that will join */
	atomic_t data_unflushed;
	atomic_t direct;		/* a flush is on its way without a commit */
	unsigned long direct_at;
	wait_queue_head_t direct_ended;
	wait_queue_head_t joined;
	wait_queue_head_t done;
	struct work_struct work;
	struct delayed_work map_timer;
	struct delayed_work lazy_timer;
};

void dd_commit_init(struct dd_commit *commit);

/* A request that is expected must join, and is then ended by the next commit, or be excused. */
void dd_commit_expect(struct dd_volume *vol);
void dd_commit_join(struct dd_request *req);
void dd_commit_excuse(struct dd_volume *vol);

void dd_commit_data_written(struct dd_volume *vol);
/* Starts the timer that sees to a page on this list. */
void dd_commit_later(struct dd_volume *vol, enum dd_dirty_list list);
/* Applies new delays to timers that are running. */
void dd_commit_retime(struct dd_volume *vol);
void dd_commit_kick(struct dd_volume *vol);
/* Whether a flush has more than data to make durable, which no commit has taken up. */
bool dd_commit_is_due(struct dd_volume *vol);

/*
 * The commit waits for no request, so these may be called with anything held but a page's lock.
 * They wait for a commit that starts after the call; see dd_is_writable() for how it went.
 */
void dd_commit_wait(struct dd_volume *vol);
void dd_checkpoint_wait(struct dd_volume *vol);
/* Waits while too many pages are dirty. */
void dd_commit_throttle_pages(struct dd_volume *vol);
/* And while too many groups are open, so never within a cohort. */
void dd_commit_throttle(struct dd_volume *vol);
/* Whether that would do nothing. */
bool dd_commit_has_room(struct dd_volume *vol);

/* flush.c. The only way to take the commit lock. */
void dd_commit_lock(struct dd_volume *vol);
/* For how many jiffies its holder, or a flush that needs no commit, has been at work. */
unsigned long dd_commit_age(struct dd_commit *commit);
/* Releases the commit lock after a write of one's own, and sees to what a failed flush leaves. */
void dd_commit_unlock(struct dd_volume *vol);

/* With no request in flight: writes everything, closes every group and stops the timers. */
void dd_commit_quiesce(struct dd_volume *vol);

#endif
