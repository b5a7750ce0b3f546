/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A leaf as the list of its extents, for memory only. An extent is a series of entries that name
 * consecutive blocks, or are all the same and name none.
 */
#ifndef DM_DEDUP_EXTENTS_H
#define DM_DEDUP_EXTENTS_H

#include "format.h"

DD_BEGIN_DECLS

/* The extents follow it, in order. Each has its first entry above its first slot. */
struct dd_extents {
	__u16 count;
	__u16 width;	/* of each, in bytes; never less than the size of this structure */
};

struct dd_extent {
	__u64 entry;
	unsigned int length;
};

/* For a leaf that has no fault. */
struct dd_extents dd_extents_measure(const void *leaf);

static inline size_t dd_extents_size(struct dd_extents shape)
{
	return sizeof(shape) + (size_t)shape.count * shape.width;
}

/* @extents has the room for what was measured. */
void dd_extents_pack(const void *leaf, struct dd_extents shape, struct dd_extents *extents);
/* The part of an extent from @slot on. */
struct dd_extent dd_extents_find(const struct dd_extents *extents, unsigned int slot);

/* The same for a leaf that is a single extent from @first on. */
static inline struct dd_extent dd_extent_from(__u64 first, unsigned int slot)
{
	const struct dd_extent extent = {
		dd_entry_has_data(first) ? first + slot : first, DD_MAP_SLOTS - slot
	};

	return extent;
}

bool dd_map_page_is_empty(const void *page);

DD_END_DECLS

#endif
