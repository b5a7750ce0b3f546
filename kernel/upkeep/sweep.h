/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Looks through the map, in the background, for empty pages that no commit has noticed: those that
 * an older module has left, and those found during a recount, which frees none. It also loads the
 * upper pages of a large map, so that a request with nothing cached reads only its leaf.
 */
#ifndef DD_SWEEP_H
#define DD_SWEEP_H

#include "upkeep/state.h"

bool dd_sweep_is_due(struct dd_upkeep *upkeep);
/* For the upkeep's thread, while there is no recount. One that is stopped goes on later. */
void dd_sweep(struct dd_upkeep *upkeep);

#endif
