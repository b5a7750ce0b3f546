/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What messages ask the volume to do with its own data. Each step is a write with no bio: it
 * takes the same locks and references, and goes through the same commit. The caller waits, and
 * keeps the volume from being suspended: by the state lock, or by a request in flight.
 * A step has at most DD_STEP_BLOCKS blocks.
 */
#ifndef DD_TASK_H
#define DD_TASK_H

#include <dm-dedup/protocol.h>

#include "control/state.h"
#include "request/request.h"

int dd_tasks_init(struct dd_control *control);

/* Fills @letters with each block's outcome; see protocol.h. */
int dd_task_share(struct dd_control *control, const struct dd_share_run *run, bool whole,
		  char *letters);
/* To the blocks from @goal on, or anywhere if that is 0. */
int dd_task_move(struct dd_control *control, dd_logical_t first, unsigned int count,
		 dd_physical_t goal);
int dd_task_unshare(struct dd_control *control, dd_logical_t first, unsigned int count);
/* Writes a block, or gives -ESTALE if its entry no longer names @old. */
int dd_task_replace(struct dd_control *control, dd_logical_t logical, dd_physical_t old,
		    const struct dd_buffer *content);
/* The ranges do not overlap, and each lies within a leaf. */
int dd_task_clone(struct dd_control *control, dd_logical_t from, dd_logical_t to, unsigned int count);

/* For a kind of task that is defined elsewhere. Its steps end with the two functions below. */
int dd_task_run(struct dd_control *control, const struct dd_write_ops *ops, dd_logical_t first,
		unsigned int count, void *context);
void *dd_task_context(struct dd_request *req);
void dd_task_ended(struct dd_request *req, blk_status_t status);
void dd_task_lacked_space(struct dd_request *req);
/* Reads, hashes and checks the sources of the open drafts, which are to be written again. */
int dd_task_fetch(struct dd_request *req, struct dd_cursor *cursor);

#endif
