/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The state of the layer that serves requests. Each part's header states its contract. */
#ifndef DD_IO_STATE_H
#define DD_IO_STATE_H

#include <linux/llist.h>
#include <linux/percpu-refcount.h>

#include "lookup/state.h"
#include "request/lock.h"

struct dd_pump {
	struct llist_head writes;
	struct work_struct work;
	atomic_t in_flight;	/* short writes that came on this CPU */
	const void *caller;	/* the task that sent the last; only compared */
	sector_t next_sector;	/* where the last write of any length ended */
};

/* What device-mapper is about to send back of a read that was split. Only a hint. */
struct dd_remainder {
	sector_t sector;
	unsigned int sectors;
	bool small;
	bool random;
};

/* What discards have done since they last gave way. */
struct dd_trim {
	atomic_t cost;
	atomic64_t nanoseconds;
	u64 requests;		/* reads and writes until then */
	spinlock_t lock;	/* guards the list */
	struct list_head resting;
	struct delayed_work rest;
};

struct dd_full {
	spinlock_t lock;		/* guards all but the works */
	struct list_head arrived;	/* to be tried again after a commit */
	struct list_head waiting;	/* and these when space appears */
	bool retry;
	blk_status_t eviction;		/* if set, what a write gets instead of waiting */
	bool has_met_recount;
	unsigned long recount_deadline;
	struct work_struct work;
	struct delayed_work poll;
};

struct dd_gate {
	struct percpu_ref within;	/* the requests that have passed, and have not ended */
	wait_queue_head_t empty;
	spinlock_t lock;		/* guards the list */
	struct list_head waiting;
	bool for_hibernation;
	struct delayed_work patience;
};

struct dd_request;

struct dd_io {
	struct dd_base *base;
	struct dd_meta *meta;
	struct dd_lookup *lookup;

	struct dd_locks locks;
	struct dd_claims turns;		/* on the ends of writes that are held up; see write.c */
	struct dd_pool write_pool;
	struct dd_pump __percpu *pumps;
	struct dd_remainder __percpu *remainders;
	struct dd_trim trim;
	struct dd_full full;
	struct dd_gate gate;
	u64 fence;			/* unless 0, no entry from this block on may change: it is to shrink */
	/* If set, it sees each write and discard first. It returns true if it has given that a first step. */
	bool (*intercept)(struct dd_request *req);
	void *interceptor;
};

#endif
