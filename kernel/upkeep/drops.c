// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/list_sort.h>

#include "base/mode.h"
#include "meta/map.h"
#include "meta/refcount.h"
#include "meta/space.h"
#include "upkeep/checkpoint.h"
#include "upkeep/drops.h"
#include "upkeep/passdown.h"
#include "upkeep/recount.h"

/* Drops that are applied between two looks at the dirty pages, if they share count pages. */
#define MOST_AT_ONCE 2048

static int by_block(void *unused, const struct list_head *a, const struct list_head *b)
{
	return dd_home_block(list_entry(a, struct dd_drop, node)->block.n) >
	       dd_home_block(list_entry(b, struct dd_drop, node)->block.n);
}

/* Reads the count pages of the first drops together, and returns for how many. */
static unsigned int fetch_counts(struct dd_upkeep *upkeep, struct list_head *drops)
{
	unsigned int pages = dd_upkeep_depth(upkeep, dd_fetch_limit(upkeep->meta)), count = 0;
	struct dd_drop *drop;
	u64 last = U64_MAX;

	/* Each is about to be dirty. */
	pages = min_t(unsigned long, pages, dd_cache_dirty_limit(&upkeep->meta->cache) / 8 + 1);
	list_for_each_entry(drop, drops, node) {
		const dd_physical_t home = dd_home_of(drop->block);
		const u64 page = home.n / DD_COUNT_SLOTS;

		if (count == MOST_AT_ONCE || (page != last && !pages--))
			break;
		if (page != last)
			dd_ref_fetch(upkeep->meta, &upkeep->fetch, home);
		last = page;
		count++;
	}
	dd_fetch_run(upkeep->meta, &upkeep->fetch);
	return count;
}

/* Returns whether that was its last reference. */
static bool drop_block(struct dd_upkeep *upkeep, struct dd_cursor *cursor, dd_physical_t block,
		       unsigned int counted_by)
{
	struct dd_meta *meta = upkeep->meta;
	const int result = dd_ref_put(meta, cursor, block);
	const dd_physical_t home = dd_home_of(block);
	unsigned int i;

	if (result == -EBUSY) {
		/* This may be its last reference, and only the recount will know. */
		meta->listener->forget(meta, home);
		dd_recount_drop(upkeep, counted_by, home);
	} else if (result < 0) {
		dd_stop_writing(meta->base, "a reference count cannot be read");
	} else if (result) {
		for (i = 0; i < max(dd_pack_length(block.n), 1U); i++)
			dd_passdown_note(meta, dd_physical_add(home, i));
	}
	return result > 0;
}

static void apply_some(struct dd_upkeep *upkeep, struct list_head *drops)
{
	struct dd_meta *meta = upkeep->meta;
	const unsigned int count = dd_is_writable(meta->base) ? fetch_counts(upkeep, drops) : 1;
	struct dd_cursor cursor = {};
	unsigned int done, i;
	bool freed = false;

	for (done = 0; done < count; done++) {
		struct dd_drop *drop = list_first_entry(drops, struct dd_drop, node);

		for (i = 0; i < drop->count && dd_is_writable(meta->base); i++)
			freed |= drop_block(upkeep, &cursor, dd_physical_add(drop->block, i),
					    drop->counted_by);
		dd_drop_free(meta, drop);
		cond_resched();
	}
	dd_cursor_release(meta, &cursor);
	dd_fetch_end(meta, &upkeep->fetch);
	if (freed) {
		dd_passdown_start(meta);
		dd_space_freed(meta);
	}
	atomic_long_add(count, &meta->map.drops_applied);
	wake_up_all(&meta->cache.relieved);
}

void dd_drops_apply(struct dd_upkeep *upkeep)
{
	struct dd_map *map = &upkeep->meta->map;
	LIST_HEAD(drops);

	lockdep_assert_held(&upkeep->lock);
	spin_lock(&map->lock);
	list_splice_init(&map->durable, &drops);
	spin_unlock(&map->lock);

	list_sort(NULL, &drops, by_block);
	while (!list_empty(&drops)) {
		apply_some(upkeep, &drops);
		dd_tables_relieve(upkeep);
	}
}
