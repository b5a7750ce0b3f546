/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The counts of a batch of groups, as a scan of the map finds them. Where nothing is shared they take
 * a bit a block. A batch that outgrows its budget gives up its last groups, down to one.
 *
 * All of these need the tallies' lock.
 */
#ifndef DD_TALLY_H
#define DD_TALLY_H

#include "upkeep/state.h"

/*
 * The rows of map pages have this for the blocks of a pack's tail. The first of those has, in its row
 * of data, how many places the pack has been seen to have.
 */
#define DD_TALLY_TAIL 2U

/* Makes room for a batch within @budget, and returns for how many groups, of @most, or -ENOMEM. */
int dd_tallies_create(struct dd_tallies *tallies, u64 most, u64 budget);
void dd_tallies_destroy(struct dd_tallies *tallies);

/* Returns NULL for a group that is not in the batch. */
struct dd_tally *dd_tally_of(struct dd_tallies *tallies, u64 group);
/*
 * Counts @count blocks of one group, if that is in the batch. Gives -ENOMEM, or -EOVERFLOW if a
 * count would pass @most.
 */
int dd_tally_add(struct dd_tallies *tallies, enum dd_use use, struct dd_place place,
		 unsigned int count, u32 most);
/* The same for @count entries into one pack, of which @last is the highest. */
int dd_tally_add_packed(struct dd_tallies *tallies, dd_physical_t last, unsigned int count);
/* Returns false if the count is 0. */
bool dd_tally_subtract(struct dd_tally *tally, unsigned int slot);
u32 dd_tally_get(const struct dd_tally *tally, enum dd_use use, unsigned int slot);
bool dd_tally_has_page(const struct dd_tally *tally, unsigned int page);

#endif
