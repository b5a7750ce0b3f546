/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The upkeep does what the commit leaves for later, beside all I/O and without holding up a flush:
 * it applies drops, frees empty map pages, writes tables and closes groups. After a start, a thread
 * of its own recounts and sweeps.
 */
#ifndef DD_UPKEEP_H
#define DD_UPKEEP_H

#include "upkeep/state.h"

/* The layers below are set. Destroy it after a failure too. */
int dd_upkeep_init(struct dd_upkeep *upkeep);
void dd_upkeep_destroy(struct dd_upkeep *upkeep);

/* Takes a set of enum dd_chore. */
void dd_upkeep_do(struct dd_upkeep *upkeep, unsigned int chores);

/* These are for the holder of the state lock. Stopping loses the present scan of a recount. */
void dd_upkeep_start(struct dd_upkeep *upkeep);
/* The part of starting that requests need. The rest makes a thread, which may have to wait for them. */
void dd_upkeep_wake(struct dd_upkeep *upkeep);
void dd_upkeep_stop(struct dd_upkeep *upkeep);
/* Stopped, and with no request in flight: writes everything, closes every group, stops the timers. */
void dd_upkeep_quiesce(struct dd_upkeep *upkeep);

#endif
