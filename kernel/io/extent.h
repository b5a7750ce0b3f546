/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Where the sectors of a read lie. It is inline, since it is much of a short read's work. */
#ifndef DD_EXTENT_H
#define DD_EXTENT_H

#include "meta/damage.h"
#include "meta/map.h"
#include "request/request.h"

/* Sectors that continue each other on the data device or in a pack, or are all unmapped or lost. */
struct dd_read_extent {
	dd_entry_t entry;
	sector_t sector;
	unsigned int sectors;
};

/* Finds the extent that starts at @from. It ends early if the next leaf is not at hand. */
static inline int dd_find_extent(struct dd_request *req, sector_t from, bool may_wait,
				 struct dd_read_extent *extent)
{
	const u64 first = from / DD_BLOCK_SECTORS,
		  end = first + dd_piece_rest(req, dd_logical(first));
	u64 logical = first;

	do {
		struct dd_page *leaf = NULL;
		dd_entry_t entry;
		const int length = dd_map_look(req->io->meta, &leaf, dd_logical(logical),
					       end - logical, !may_wait, &entry);

		dd_map_put(req->io->meta, leaf);
		if (length < 0) {
			if (logical == first)
				return length;
			break;
		}
		if (logical == first)
			extent->entry = entry;
		else if (!dd_entry_same(entry, dd_entry_after(extent->entry, logical - first)))
			break;
		logical += length;
	} while (logical < end && !dd_map_slot(logical, 0));

	if (dd_entry_is(extent->entry, DD_MAPPED)) {
		const unsigned int sound = dd_damage_lead(&req->io->meta->damage,
							  dd_entry_block(extent->entry),
							  logical - first);

		logical = first + max(sound, 1U);
		if (!sound)
			extent->entry = DD_LOST_ENTRY;
	}
	extent->sector = dd_entry_block(extent->entry).n * DD_BLOCK_SECTORS + from % DD_BLOCK_SECTORS;
	extent->sectors = min(logical * DD_BLOCK_SECTORS, req->sector + req->sectors) - from;
	return 0;
}

#endif
