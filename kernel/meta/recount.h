/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * After a crash: sums the directory, then rebuilds the counts of the suspect groups from the
 * committed map, a batch of groups to each scan. It runs in a thread of its own beside all I/O.
 *
 * Suspect groups gain no references, so a tally needs to follow only drops. The scan reads leaves
 * from disk under the commit lock: a drop from a leaf that it has passed was counted, and one
 * from a leaf ahead of it never will be.
 */
#ifndef DD_RECOUNT_H
#define DD_RECOUNT_H

#include <dm-dedup/layout.h>

#include "meta/state.h"

#define DD_TALLY_BYTES (DD_COUNT_PAGES * DD_COUNT_SLOTS * sizeof(u32))

struct dd_tally {
	u64 group;
	u32 *counts;
	u32 ledger;
};

/* Both are for the holder of the state lock. Stopping loses the current batch. */
void dd_recount_start(struct dd_meta *meta);
void dd_recount_stop(struct dd_meta *meta);

/* For the commit: a leaf has durably lost a reference into a suspect group. Returns 0 or -EIO. */
int dd_recount_drop(struct dd_meta *meta, u64 leaf, dd_physical_t block);

#endif
