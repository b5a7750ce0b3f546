/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reference counts. In memory a count is the block's map entries, plus its drops that await a
 * commit, plus the references of requests in flight. A count page's lock makes a change to a
 * count and the matching look at the index one step, which is what makes sharing safe.
 *
 * An overwrite mostly needs no count page: it is enough that the group shares nothing, or that the
 * page's summary has no bit for the block. So it takes a sharing lock instead, and so do a link and
 * the scrub, before they lock the page.
 *
 * Linking, repeating, putting and reading take packed blocks too, and then count on the pack's head.
 * A plain address never reaches a block of a pack.
 *
 * All of these may wait for I/O. Those that change a count work only within a cohort, or for the
 * upkeep.
 */
#ifndef DD_REFCOUNT_H
#define DD_REFCOUNT_H

#include "meta/group.h"

struct dd_pack_shape {
	unsigned int length;
	unsigned int places;
	unsigned int references;	/* that its maker gets */
};

void dd_refs_init(struct dd_meta *meta);

/* Adds a block's count page to a fetch, if it will have to be read. Never waits. */
void dd_ref_fetch(struct dd_meta *meta, struct dd_fetch *fetch, dd_physical_t block);

/* Points the cursor at the count page of a place, in a group that is not suspect. See salvage.h for -EBUSY. */
int dd_ref_seek(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_place place);

/*
 * Returns 1 with a new reference if the index still has @digest for the block. With no @digest, it
 * is enough that the block holds data; nothing can change that data from then on, and the caller
 * compares it. Else returns 0, or -EBUSY if the block is suspect or being written.
 */
int dd_ref_link(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
		const u8 *digest);
/* One more reference to a block that the caller has just linked, allocated or seized. */
int dd_ref_repeat(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block);

/*
 * For the holder of the range lock on entries that point to consecutive blocks. Returns for how many,
 * from the first on and up to @most, that is the only reference. It may stop short of one that is
 * not shared, but not of the first. Nobody can link to those until @run, which is new, ends.
 */
int dd_ref_seize(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
		 unsigned int most, struct dd_flight *run);

/* For the hold on a foreign block: takes a reference, which may be the first. */
int dd_ref_hold(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block);
/* Returns 1 if the block has a single reference, and has the index and the read cache forget it. */
int dd_ref_isolate(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block);

/*
 * Takes free slots from @place on, up to @most and within one count page, and returns how many.
 * They are added to @run as data, or with no @run become map pages. Gives -ESTALE if the
 * group is no longer granted for data.
 */
int dd_ref_take(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_place place,
		unsigned int most, struct dd_flight *run);

/* Takes the slots for a pack, within one count page, and returns 1, or 0 unless all are free. */
int dd_ref_take_pack(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_place place,
		     const struct dd_pack_shape *shape, struct dd_flight *run);

/* Drops a reference in an open group. Returns 1 if it was the last, 0, or -EBUSY if suspect. */
int dd_ref_put(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block);
/* Frees a map page's block, in an open group. */
int dd_ref_free_page(struct dd_meta *meta, struct dd_cursor *cursor, u64 block);

/* Returns a data block's count, or 0 if its group is suspect or the block is no longer data. */
int dd_ref_read(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block);
/* The same for a block of the device. If that is part of a pack, *@block becomes the pack. */
int dd_ref_identify(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t *block,
		    unsigned int *places);

/*
 * For the scrub: until dd_inflight_lift_bar(), no write starts on the DD_COMPARE_BLOCKS from @first,
 * which is a multiple of that. Sets a bit in *@settled for each that is plain data or a pack's head, and is
 * not being written.
 */
int dd_ref_bar_writes(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
		      u64 *settled);

/* How many blocks from @first on, up to @most and within a count page, are free and the volume's own. */
unsigned int dd_ref_free_run(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
			     u64 most);

/* With the count page locked: how many of its slots from @place on can be taken, up to @most. */
unsigned int dd_free_slots(struct dd_meta *meta, struct dd_page *counts, struct dd_place place,
			   unsigned int most);

#endif
