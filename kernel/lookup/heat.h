/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Access counters for each region, until the background pass drains them. The table is bounded
 * and takes no lock: a region that loses its slot, or a count lost to a race, only blurs a rank.
 */
#ifndef DD_HEAT_H
#define DD_HEAT_H

#include <linux/types.h>

#include "lookup/state.h"

/* In blocks. */
struct dd_heat {
	u32 region;
	u32 sequential;		/* or in long requests */
	u32 random;
	u32 written;
	u32 written_at;		/* in seconds since boot */
	u32 next_sector;	/* in the region, after its last read */
};

/* Returns whether the read is sequential. */
bool dd_heat_read(struct dd_lookup *lookup, sector_t sector, unsigned int sectors);
void dd_heat_write(struct dd_lookup *lookup, dd_logical_t first, unsigned int count);

/* Takes a slot's counts and zeroes them. Returns false past the last slot. */
bool dd_heat_drain(struct dd_lookup *lookup, u64 slot, struct dd_heat *heat);

#endif
