/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * iCache's swap. What the index has had to drop is on disk already, as stored fingerprints. Once it
 * has room again, a hit on a ghost brings back that ghost's whole page of them, as hints. That happens
 * in the background, so no write waits for it.
 */
#ifndef DD_SWAP_H
#define DD_SWAP_H

#include "lookup/state.h"

void dd_swap_init(struct dd_swap *swap);
/* Once it is stopped, it does no I/O. */
void dd_swap_run(struct dd_lookup *lookup, bool running);
/* The hints go to the index's @list. Never waits. */
void dd_swap_ask(struct dd_lookup *lookup, u64 page, unsigned int list);

#endif
