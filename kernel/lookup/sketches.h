/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The lossy tables that steer the policies. They are replaced whole when `memory` changes, so
 * they are read under RCU.
 */
#ifndef DD_SKETCHES_H
#define DD_SKETCHES_H

#include <dm-dedup/policy.h>
#include <dm-dedup/sketch.h>

#include "lookup/heat.h"

struct dd_sketches {
	struct dd_hints samples;
	struct dd_hints neighbours;
	struct dd_recent locality;
	struct dd_ghosts index_ghosts;
	struct dd_recent read_ghosts;
	struct dd_heat *heat;
	u32 heat_slots;
	u64 storage[];
};

/* For an index of so many @entries. Returns NULL if there is no memory. */
struct dd_sketches *dd_sketches_create(const struct dd_memory_shares *shares, u64 entries);
void dd_sketches_replace(struct dd_lookup *lookup, struct dd_sketches *sketches);

/* The index has no room for this block. */
void dd_index_ghost_add(struct dd_lookup *lookup, u64 fingerprint, u64 block);
/* Returns how many blocks a miss on it stands for, and unless that is 0, its fingerprint page. */
unsigned int dd_index_ghost_hit(struct dd_lookup *lookup, u64 fingerprint, u64 *page);
/* The read cache has missed or dropped this block. Returns whether that was known already. */
bool dd_read_ghost_add(struct dd_lookup *lookup, u64 block);
void dd_read_ghost_remove(struct dd_lookup *lookup, u64 block);

void dd_locality_observe(struct dd_lookup *lookup, u64 fingerprint,
			 struct dd_locality_sample *sample);
unsigned int dd_locality_level(struct dd_lookup *lookup);

#endif
