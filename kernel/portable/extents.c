// SPDX-License-Identifier: GPL-2.0-or-later
#include <dm-dedup/extents.h>

static bool continues(__u64 previous, __u64 entry)
{
	return entry == (dd_entry_has_data(previous) ? previous + 1 : previous) &&
	       dd_entry_has_data(entry) == dd_entry_has_data(previous);
}

struct dd_extents dd_extents_measure(const void *leaf)
{
	struct dd_extents shape = { 0, sizeof(shape) };
	__u64 previous = 0, bits = 0;
	unsigned int slot;

	for (slot = 0; slot < DD_MAP_SLOTS; slot++) {
		const __u64 entry = dd_map_get(leaf, slot);

		if (!slot || !continues(previous, entry)) {
			shape.count++;
			bits |= entry;
		}
		previous = entry;
	}
	while (bits >> (8 * shape.width - DD_MAP_SHIFT))
		shape.width++;
	return shape;
}

void dd_extents_pack(const void *leaf, struct dd_extents shape, struct dd_extents *extents)
{
	__u8 *at = (__u8 *)(extents + 1);
	__u64 previous = 0;
	unsigned int slot;

	*extents = shape;
	for (slot = 0; slot < DD_MAP_SLOTS; slot++) {
		const __u64 entry = dd_map_get(leaf, slot);

		if (!slot || !continues(previous, entry)) {
			const __le64 word = __cpu_to_le64(entry << DD_MAP_SHIFT | slot);

			memcpy(at, &word, shape.width);
			at += shape.width;
		}
		previous = entry;
	}
}

/* Loads the word that ends with the field, so as never to pass the end. */
static __u64 field_of(const struct dd_extents *extents, unsigned int number)
{
	const size_t end = sizeof(*extents) + (size_t)(number + 1) * extents->width;
	__le64 word;

	memcpy(&word, (const __u8 *)extents + (end - sizeof(word)), sizeof(word));
	return __le64_to_cpu(word) >> (64 - 8 * extents->width);
}

struct dd_extent dd_extents_find(const struct dd_extents *extents, unsigned int slot)
{
	unsigned int low = 0, high = extents->count, end = DD_MAP_SLOTS;
	struct dd_extent extent;
	__u64 field;

	while (high - low > 1) {
		const unsigned int middle = (low + high) / 2;
		const unsigned int start = field_of(extents, middle) % DD_MAP_SLOTS;

		if (start <= slot) {
			low = middle;
		} else {
			high = middle;
			end = start;
		}
	}
	field = field_of(extents, low);
	extent = dd_extent_from(field >> DD_MAP_SHIFT, slot - field % DD_MAP_SLOTS);
	extent.length = end - slot;
	return extent;
}

bool dd_map_page_is_empty(const void *page)
{
	unsigned int slot = 0;

	while (slot < DD_MAP_SLOTS && !dd_map_get(page, slot))
		slot++;
	return slot == DD_MAP_SLOTS;
}
