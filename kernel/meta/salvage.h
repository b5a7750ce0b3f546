/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reads the two kinds of page whose damage need not end writing.
 *
 * A leaf's bad sectors count as lost entries, whose blocks stay counted. That reaches the disk only
 * when a write changes the leaf, or a recount is about to free the blocks. Until then the leaf
 * gets no summary, so it is whole again if the device comes to read it.
 *
 * A page of counts that is bad is spoiled: it gives -EBUSY, as if its group were suspect, until the
 * listener has made it so. Drops that it misses meanwhile only leave counts too high.
 */
#ifndef DD_SALVAGE_H
#define DD_SALVAGE_H

#include "meta/cache.h"

/* Both are for fill functions. */
int dd_leaf_read(struct dd_meta *meta, struct dd_page *leaf);
int dd_counts_read(struct dd_meta *meta, struct dd_page *counts);

/* With the leaf locked: has the next commit write its lost entries over its bad sectors. */
void dd_leaf_give_up(struct dd_meta *meta, struct dd_page *leaf);

static inline bool dd_any_counts_spoiled(struct dd_meta *meta)
{
	return !xa_empty(&meta->spoiled);
}

#endif
