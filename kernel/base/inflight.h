/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The physical blocks that are being written, or are about to be. The index never names such a
 * block, but a hint may, and what a comparison reads from it then proves nothing. Blocks enter,
 * and are asked about, under their count page's lock or their sharing lock; a link takes both.
 */
#ifndef DD_INFLIGHT_H
#define DD_INFLIGHT_H

#include <linux/sched.h>	/* first, since the next two rely on it */
#include <linux/list_bl.h>
#include <linux/wait.h>

#include "base/types.h"

#define DD_INFLIGHT_BUCKETS 512

/* For buckets that a write's completion changes, which may be in interrupt context. */
static inline unsigned long dd_bucket_lock(struct hlist_bl_head *bucket)
{
	unsigned long flags;

	local_irq_save(flags);
	hlist_bl_lock(bucket);
	return flags;
}

static inline void dd_bucket_unlock(struct hlist_bl_head *bucket, unsigned long flags)
{
	hlist_bl_unlock(bucket);
	local_irq_restore(flags);
}

/* At most DD_WRITE_BLOCKS consecutive blocks. Start from zeros. */
struct dd_flight {
	struct hlist_bl_node node;
	dd_physical_t first;
	unsigned int count;
};

struct dd_inflight {
	struct hlist_bl_head buckets[DD_INFLIGHT_BUCKETS];
	u64 barred;		/* 0, or the first of DD_COMPARE_BLOCKS that the scrub is reading */
	wait_queue_head_t lifted;
};

/* Starts the run at @block, or extends it if @block comes next. */
void dd_inflight_add(struct dd_inflight *inflight, struct dd_flight *run, dd_physical_t block,
		     unsigned int count);
/* Does nothing if the run was never started. */
void dd_inflight_end(struct dd_inflight *inflight, struct dd_flight *run);
bool dd_is_in_flight(struct dd_inflight *inflight, dd_physical_t block);

/* Whether a write to these blocks has to wait for the scrub, and that wait. */
bool dd_inflight_is_barred(struct dd_inflight *inflight, dd_physical_t first, unsigned int count);
void dd_inflight_await(struct dd_inflight *inflight, dd_physical_t first, unsigned int count);
void dd_inflight_lift_bar(struct dd_inflight *inflight);

#endif
