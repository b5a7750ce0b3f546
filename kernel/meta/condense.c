// SPDX-License-Identifier: GPL-2.0-or-later
#include "meta/cache.h"
#include "meta/condense.h"

#define NONE_SHARED xa_mk_value(0)

static bool is_leaf(struct dd_page_id id)
{
	return id.kind == DD_KIND_MAP && !id.level;
}

static u64 key_of(struct dd_page_id id)
{
	return id.kind == DD_KIND_COUNTS ? id.index | BIT_ULL(63) : id.index;
}

static void *summarise_leaf(const void *leaf)
{
	const struct dd_extents shape = dd_extents_measure(leaf);
	struct dd_extents *extents;

	if (shape.count == 1)
		return dd_map_get(leaf, 0) ? xa_mk_value(dd_map_get(leaf, 0)) : NULL;
	extents = dd_summary_alloc(dd_extents_size(shape));
	if (extents)
		dd_extents_pack(leaf, shape, extents);
	return extents;
}

/* Where nothing is shared, the group's sums usually say so already. */
static void *summarise_counts(const void *counts, bool wanted)
{
	DECLARE_BITMAP(shared, DD_COUNT_SLOTS) = {};
	unsigned long *copy;
	unsigned int slot;

	for (slot = 0; slot < DD_COUNT_SLOTS; slot++) {
		const u32 count = dd_count_get(counts, slot);

		if (count > 1 && count <= DD_COUNT_MAX)
			__set_bit(slot, shared);
	}
	if (bitmap_empty(shared, DD_COUNT_SLOTS))
		return wanted ? NONE_SHARED : NULL;
	copy = dd_summary_alloc(sizeof(shared));
	if (copy)
		bitmap_copy(copy, shared, DD_COUNT_SLOTS);
	return copy;
}

bool dd_page_has_summary(struct dd_meta *meta, struct dd_page_id id)
{
	return (is_leaf(id) || id.kind == DD_KIND_COUNTS) &&
	       dd_summary_exists(&meta->summaries, key_of(id));
}

bool dd_page_condense(struct dd_meta *meta, struct dd_page *page, bool wanted)
{
	const bool full = dd_summaries_are_full(&meta->summaries);
	void *summary;

	lockdep_assert_held(&page->lock);
	if (!dd_page_is_durable(page) || !(is_leaf(page->id) || page->id.kind == DD_KIND_COUNTS))
		return false;
	if (is_leaf(page->id) && page->map.unsound)
		return false;
	if (dd_page_has_summary(meta, page->id))
		return true;
	if (full)
		meta->listener->summaries_grew(meta);
	/* One that is only a guess leaves the last of the room to those that are wanted. */
	if (full && !wanted)
		return false;
	WRITE_ONCE(page->condensed, true);
	summary = is_leaf(page->id) ? summarise_leaf(page->data) : summarise_counts(page->data, wanted);
	return summary && dd_summary_add(&meta->summaries, key_of(page->id), summary, wanted);
}

void dd_page_changes(struct dd_meta *meta, struct dd_page *page)
{
	lockdep_assert_held(&page->lock);
	WRITE_ONCE(page->condensed, false);
	if (is_leaf(page->id) || page->id.kind == DD_KIND_COUNTS)
		dd_summary_remove(&meta->summaries, key_of(page->id));
}

void dd_summary_forget(struct dd_meta *meta, struct dd_page_id id)
{
	dd_summary_remove(&meta->summaries, key_of(id));
}

void dd_summary_missed(struct dd_meta *meta, struct dd_page_id id)
{
	dd_count(meta->base, DD_STAT_METADATA_GHOST_HITS,
		 dd_summary_ghost_hit(&meta->summaries, key_of(id)));
}

static struct dd_extent extent_in(const void *summary, unsigned int slot)
{
	return xa_is_value(summary) ? dd_extent_from(xa_to_value(summary), slot) :
				      dd_extents_find(summary, slot);
}

bool dd_summary_extent(struct dd_meta *meta, dd_logical_t logical, struct dd_extent *extent)
{
	const void *summary;

	rcu_read_lock();
	summary = dd_summary_find(&meta->summaries, dd_map_index(logical.n, 0));
	if (summary)
		*extent = extent_in(summary, dd_map_slot(logical.n, 0));
	rcu_read_unlock();
	return summary;
}

bool dd_summary_expand(struct dd_meta *meta, struct dd_page *leaf)
{
	unsigned int slot = 0, i;
	const void *summary;

	rcu_read_lock();
	summary = dd_summary_find(&meta->summaries, key_of(leaf->id));
	if (summary)
		memset(leaf->data, 0, DD_BLOCK_SIZE);
	while (summary && slot < DD_MAP_SLOTS) {
		const struct dd_extent extent = extent_in(summary, slot);

		for (i = 0; extent.entry && i < extent.length; i++)
			dd_map_set(leaf->data, slot + i, dd_extent_from(extent.entry, i).entry);
		slot += extent.length;
	}
	rcu_read_unlock();
	return summary;
}

int dd_summary_is_shared(struct dd_meta *meta, struct dd_page_id counts, dd_physical_t block)
{
	const unsigned long *shared;
	int result = -ENODATA;

	rcu_read_lock();
	shared = dd_summary_find(&meta->summaries, key_of(counts));
	if (shared)
		result = shared != NONE_SHARED && test_bit(block.n % DD_COUNT_SLOTS, shared);
	rcu_read_unlock();
	return result;
}
