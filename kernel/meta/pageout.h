/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Writes private copies of metadata pages through a fixed set of buffers. The commit has one set,
 * and the upkeep another for the tables, so no two writes of one block are ever in flight.
 */
#ifndef DD_PAGEOUT_H
#define DD_PAGEOUT_H

#include "meta/state.h"

/* Destroy it after a failure too. */
int dd_pageout_init(struct dd_pageout *pageout, struct dd_meta *meta, blk_opf_t urgency);
void dd_pageout_destroy(struct dd_pageout *pageout);

/* Returns a buffer to fill and pass to dd_pageout_add(). Waits if all are in flight. */
void *dd_pageout_buffer(struct dd_pageout *pageout);
/* Seals and writes a buffer, which must stay untouched until dd_pageout_wait(). */
void dd_pageout_add(struct dd_pageout *pageout, void *buffer, u64 block, struct dd_page_id id);
/* For a page that is on disk: one write that covers the @sectors, a bit for each, that have changed. */
void dd_pageout_add_sectors(struct dd_pageout *pageout, void *buffer, u64 block,
			    struct dd_page_id id, u8 sectors);

/* Both make the volume read-only if anything failed, and outwait a device that has no room. */
int dd_pageout_wait(struct dd_pageout *pageout);
/* This also flushes if there is a need, so it takes a holder of the commit lock. */
int dd_pageout_sync(struct dd_pageout *pageout);

/* One block that is sealed already, to either device. It outwaits too, and returns 0 or -EIO. */
int dd_pageout_block(struct dd_meta *meta, struct block_device *bdev, u64 block, void *buffer);

#endif
