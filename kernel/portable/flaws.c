// SPDX-License-Identifier: GPL-2.0-or-later
#include <dm-dedup/flaws.h>

const char *const dd_flaw_names[DD_FLAW_COUNT] = { "sound", "unreadable", "differs" };

static __u64 bad_mask(const struct dd_bad_place *place)
{
	return __le64_to_cpu(place->differs | place->unreadable);
}

static __u64 first_block(const struct dd_bad_place *place)
{
	return __le64_to_cpu(place->number) * DD_BAD_PLACE_BLOCKS;
}

static bool stands_for(const struct dd_bad_place *place, __u64 block)
{
	return bad_mask(place) && block - first_block(place) < DD_BAD_PLACE_BLOCKS;
}

static __le64 block_bit(__u64 block)
{
	return __cpu_to_le64(1ULL << (block % DD_BAD_PLACE_BLOCKS));
}

/* The place that stands for the block, or else the first free one, or DD_BAD_PLACES. */
static unsigned int place_for(const struct dd_flaws *flaws, __u64 block)
{
	unsigned int i, vacant = flaws->end;

	for (i = 0; i < flaws->end; i++) {
		if (stands_for(&flaws->places[i], block))
			return i;
		if (i < vacant && !bad_mask(&flaws->places[i]))
			vacant = i;
	}
	return vacant;
}

static void note_change(struct dd_flaws *flaws, unsigned int place)
{
	flaws->changed_pages |= 1U << (place / DD_PAGE_BAD_PLACES);
	if (flaws->end <= place)
		flaws->end = place + 1;
	while (flaws->end && !bad_mask(&flaws->places[flaws->end - 1]))
		flaws->end--;
}

static enum dd_flaw flaw_at(const struct dd_flaws *flaws, unsigned int i, __u64 block)
{
	if (i == DD_BAD_PLACES)
		return DD_FLAW_NONE;
	if (flaws->places[i].differs & block_bit(block))
		return DD_FLAW_DIFFERS;
	return flaws->places[i].unreadable & block_bit(block) ? DD_FLAW_UNREADABLE : DD_FLAW_NONE;
}

enum dd_flaw dd_flaws_get(const struct dd_flaws *flaws, __u64 block)
{
	return flaw_at(flaws, place_for(flaws, block), block);
}

bool dd_flaws_set(struct dd_flaws *flaws, __u64 block, enum dd_flaw flaw)
{
	const unsigned int i = place_for(flaws, block);
	const enum dd_flaw before = flaw_at(flaws, i, block);
	struct dd_bad_place *place;

	if (flaw == DD_FLAW_NONE ? before == DD_FLAW_NONE : flaw <= before)
		return true;
	if (i == DD_BAD_PLACES)
		return false;
	place = &flaws->places[i];
	place->number = __cpu_to_le64(block / DD_BAD_PLACE_BLOCKS);
	place->differs &= ~block_bit(block);
	place->unreadable &= ~block_bit(block);
	if (flaw == DD_FLAW_DIFFERS)
		place->differs |= block_bit(block);
	if (flaw == DD_FLAW_UNREADABLE)
		place->unreadable |= block_bit(block);
	note_change(flaws, i);
	return true;
}

__u64 dd_flaws_next(const struct dd_flaws *flaws, __u64 block)
{
	__u64 next = DD_MAX_DEVICE_BLOCKS;
	unsigned int i;

	for (i = 0; i < flaws->end; i++) {
		const struct dd_bad_place *place = &flaws->places[i];
		const __u64 first = first_block(place);
		__u64 mask = bad_mask(place);

		if (first < block)
			mask = stands_for(place, block) ? mask & (~0ULL << (block - first)) : 0;
		if (mask && first + dd_lowest_bit(mask) < next)
			next = first + dd_lowest_bit(mask);
	}
	return next;
}

__u64 dd_flaws_count(const struct dd_flaws *flaws)
{
	__u64 count = 0;
	unsigned int i;

	for (i = 0; i < flaws->end; i++)
		count += dd_count_bits(bad_mask(&flaws->places[i]));
	return count;
}

static size_t offset_in_damage_page(unsigned int i)
{
	return (size_t)(i / DD_SECTOR_BAD_PLACES) * DD_SECTOR_SIZE +
	       i % DD_SECTOR_BAD_PLACES * sizeof(struct dd_bad_place);
}

/* Two places for the same blocks become one, so that nothing else here need look further. */
static bool load_place(struct dd_flaws *flaws, const struct dd_geometry *geo, unsigned int i,
		       const struct dd_bad_place *place)
{
	unsigned int twin;

	if (!bad_mask(place))
		return true;
	if (__le64_to_cpu(place->number) > (geo->data_blocks - 1) / DD_BAD_PLACE_BLOCKS)
		return false;
	twin = place_for(flaws, first_block(place));
	if (twin < flaws->end && bad_mask(&flaws->places[twin])) {
		flaws->places[twin].differs |= place->differs;
		flaws->places[twin].unreadable |= place->unreadable;
		note_change(flaws, twin);
		note_change(flaws, i);
	} else {
		flaws->places[i] = *place;
		if (flaws->end <= i)
			flaws->end = i + 1;
	}
	return true;
}

bool dd_flaws_load(struct dd_flaws *flaws, const struct dd_geometry *geo, __u32 seed,
		   unsigned int page, const void *buffer)
{
	const struct dd_page_id id = dd_damage_page_id(page);
	const unsigned int bad = buffer ?
		dd_page_bad_sectors(buffer, seed, dd_table_block(geo, id), id) : ~0U;
	bool whole = !bad;
	unsigned int i;

	for (i = 0; buffer && i < DD_PAGE_BAD_PLACES; i++) {
		const void *place = (const __u8 *)buffer + offset_in_damage_page(i);

		if (!(bad & 1U << (i / DD_SECTOR_BAD_PLACES)) &&
		    !load_place(flaws, geo, page * DD_PAGE_BAD_PLACES + i, place))
			whole = false;
	}
	if (!whole)
		flaws->changed_pages |= 1U << page;
	return whole;
}

void dd_flaws_copy(const struct dd_flaws *flaws, unsigned int page, void *buffer)
{
	unsigned int i;

	memset(buffer, 0, DD_BLOCK_SIZE);
	for (i = 0; i < DD_PAGE_BAD_PLACES; i++)
		memcpy((__u8 *)buffer + offset_in_damage_page(i),
		       &flaws->places[page * DD_PAGE_BAD_PLACES + i], sizeof(struct dd_bad_place));
}
