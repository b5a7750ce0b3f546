/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The record of bad data blocks in memory, as the module and the offline tools both keep it. */
#ifndef DM_DEDUP_FLAWS_H
#define DM_DEDUP_FLAWS_H

#include "layout.h"

DD_BEGIN_DECLS

enum dd_flaw {
	DD_FLAW_NONE,
	DD_FLAW_UNREADABLE,	/* the device failed to read it, and may still be asked */
	DD_FLAW_DIFFERS,	/* it is not what was written, so reads of it fail */
	DD_FLAW_COUNT,
};

extern const char *const dd_flaw_names[DD_FLAW_COUNT];

/* All zeros is an empty record. */
struct dd_flaws {
	struct dd_bad_place places[DD_BAD_PLACES];
	unsigned int end;		/* no place from here on is in use */
	unsigned int changed_pages;	/* a bit for each; whoever writes a page clears it */
};

enum dd_flaw dd_flaws_get(const struct dd_flaws *flaws, __u64 block);
/* False if the record has no room. A block that differs does not become merely unreadable. */
bool dd_flaws_set(struct dd_flaws *flaws, __u64 block, enum dd_flaw flaw);
/* The first bad block from @block on, or DD_MAX_DEVICE_BLOCKS. */
__u64 dd_flaws_next(const struct dd_flaws *flaws, __u64 block);
__u64 dd_flaws_count(const struct dd_flaws *flaws);

static inline struct dd_page_id dd_damage_page_id(unsigned int page)
{
	const struct dd_page_id id = { page, DD_KIND_DAMAGE, 0 };

	return id;
}

/*
 * Takes what is sound from a damage page as it was read; @buffer is NULL if it could not be.
 * Returns false if anything had to be left out, and the page then counts as changed.
 */
bool dd_flaws_load(struct dd_flaws *flaws, const struct dd_geometry *geo, __u32 seed,
		   unsigned int page, const void *buffer);
/* Fills @buffer with a damage page, which is yet to be sealed. */
void dd_flaws_copy(const struct dd_flaws *flaws, unsigned int page, void *buffer);

DD_END_DECLS

#endif
