/* SPDX-License-Identifier: GPL-2.0-or-later */
/* How much room the volume has. */
#ifndef DD_SPACE_H
#define DD_SPACE_H

#include <dm-dedup/layout.h>

#include "meta/state.h"

struct dd_space_figures dd_space_figures(struct dd_meta *meta);
/* Free blocks, less the reserves that @use must leave. */
u64 dd_space_room(struct dd_meta *meta, enum dd_use use);
/* The same for packs, which may take half of the reserves, since they give back more. */
u64 dd_space_room_for_packs(struct dd_meta *meta);
/* Whether a write would fit, if the sums of the suspect groups are right. */
bool dd_space_seems_enough(struct dd_meta *meta, unsigned int blocks);
/* Whether all that is in use, and the reserves, would fit on a data device of this size. */
bool dd_space_fits_in(struct dd_meta *meta, u64 data_blocks);

void dd_space_taken(struct dd_meta *meta);
/* There may be more room, or less patience. */
void dd_space_freed(struct dd_meta *meta);

#endif
