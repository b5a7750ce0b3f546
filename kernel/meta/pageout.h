/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Writes private copies of metadata pages through a fixed set of buffers. All metadata writes go
 * through here, under the commit lock, so no two writes of one block are ever in flight.
 */
#ifndef DD_PAGEOUT_H
#define DD_PAGEOUT_H

#include <dm-dedup/format.h>

#include "meta/state.h"

/* Returns a buffer to fill and pass to dd_pageout_add(). Waits if all are in flight. */
void *dd_pageout_buffer(struct dd_meta *meta);
/* Seals and writes a buffer, which must stay untouched until dd_pageout_wait(). */
void dd_pageout_add(struct dd_meta *meta, void *buffer, u64 block, struct dd_page_id id);

/* Both make the volume read-only if anything failed. The second flushes if there is a need. */
int dd_pageout_wait(struct dd_meta *meta);
int dd_pageout_sync(struct dd_meta *meta);

#endif
