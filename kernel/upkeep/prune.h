/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Frees map pages that are durably empty. Each step relies only on those that a flush has ended:
 *
 *  1. Open the groups that the pages lie in, and flush.
 *  2. Take the pages out of the cache and their parents. Write the parents, and flush.
 *  3. Free the blocks. A parent that is empty now goes the same way.
 *
 * After a crash the recount frees what has been unhooked. A freed page has no entry, so a repair that
 * comes upon it takes nothing from it.
 */
#ifndef DD_PRUNE_H
#define DD_PRUNE_H

#include "upkeep/state.h"

/* With the upkeep's lock. A page that is in use is tried again later. */
void dd_prune(struct dd_upkeep *upkeep);

#endif
