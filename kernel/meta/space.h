/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A full volume. A write that finds no space gives up all that it holds, so it delays no other
 * request. It is tried again after a commit and any recount, and only then is the volume full.
 */
#ifndef DD_SPACE_H
#define DD_SPACE_H

#include <linux/workqueue.h>

#include <dm-dedup/layout.h>

struct dd_request;
struct dd_volume;

struct dd_space {
	spinlock_t lock;		/* guards the lists and the next three */
	struct list_head arrived;	/* to be tried again after a commit */
	struct list_head waiting;	/* and these when space appears */
	bool retry;
	blk_status_t eviction;		/* if set, what a write gets instead of waiting */
	unsigned long full_since;
	atomic_t low;
	struct work_struct work;
	struct delayed_work poll;
};

void dd_space_init(struct dd_space *space);

struct dd_space_figures dd_space_figures(struct dd_volume *vol);

/* Takes over a request whose piece found no space, and which holds nothing. */
void dd_space_await(struct dd_request *req);
void dd_space_taken(struct dd_volume *vol);
/* There may be more room, or less patience. */
void dd_space_freed(struct dd_volume *vol);

/* Around a suspension: ends waiting writes with @eviction, or with 0 lets them wait again. */
void dd_space_evict(struct dd_volume *vol, blk_status_t eviction);
void dd_space_quiesce(struct dd_volume *vol);

#endif
