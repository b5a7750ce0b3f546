/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The physical blocks that are being written, or are about to be. The index never names such a
 * block, but a hint may, and what a comparison reads from it then proves nothing. Blocks enter,
 * and are asked about, under their count page's lock.
 */
#ifndef DD_INFLIGHT_H
#define DD_INFLIGHT_H

#include <linux/list_bl.h>
#include <linux/wait.h>

#define DD_WRITING_BUCKETS 512

/* At most DD_WRITE_BLOCKS consecutive blocks. Start from zeros. */
struct dd_writing {
	struct hlist_bl_node node;
	u64 first;
	unsigned int count;
};

struct dd_writings {
	struct hlist_bl_head buckets[DD_WRITING_BUCKETS];
	u64 barred;		/* 0, or the first of DD_COMPARE_BLOCKS that the scrub is reading */
	wait_queue_head_t lifted;
};

/* Starts the run at @block, or extends it if @block comes next. */
void dd_writing_add(struct dd_writings *writings, struct dd_writing *run, u64 block,
		    unsigned int count);
/* Does nothing if the run was never started. */
void dd_writing_end(struct dd_writings *writings, struct dd_writing *run);
bool dd_is_being_written(struct dd_writings *writings, u64 block);

/* Whether a write to these blocks has to wait for the scrub, and that wait. */
bool dd_writing_is_barred(struct dd_writings *writings, u64 first, unsigned int count);
void dd_writing_await(struct dd_writings *writings, u64 first, unsigned int count);
void dd_writing_lift_bar(struct dd_writings *writings);

#endif
