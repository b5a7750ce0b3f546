/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * After a crash: sums the directory, then rebuilds the counts of the suspect groups from the map, a
 * batch of groups to each scan. It runs beside all I/O, and holds no lock while it reads.
 *
 * Suspect groups gain no references, so a tally has to follow only drops. The scan counts each leaf
 * as it is in memory, under its lock. A drop that the leaf has made since was counted, and says so.
 * An earlier one was not, so all those are made durable before a group is cleared.
 */
#ifndef DD_RECOUNT_H
#define DD_RECOUNT_H

#include "upkeep/state.h"

/* These three are for the holder of the state lock, while the thread is stopped. */
void dd_recount_begin(struct dd_upkeep *upkeep);
/* The volume has grown, so what has been summed no longer holds. */
void dd_recount_restart(struct dd_upkeep *upkeep);
/* While nothing else runs, and all is at rest: makes the groups with spoiled counts suspect. */
void dd_recount_spoiled(struct dd_upkeep *upkeep);

/* For the upkeep's thread. Returns when it is done, cannot go on, or is to stop. */
void dd_recount(struct dd_upkeep *upkeep);
/* With the upkeep's lock: a leaf has durably lost a reference into a suspect group. */
void dd_recount_drop(struct dd_upkeep *upkeep, unsigned int counted_by, dd_physical_t block);

#endif
