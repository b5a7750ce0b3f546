// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/list_sort.h>

#include "base/mode.h"
#include "meta/commit.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/refcount.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "upkeep/checkpoint.h"
#include "upkeep/passdown.h"
#include "upkeep/prune.h"

/* The cache has a reserve for so many. */
#define MOST_PARENTS 24

static struct dd_page *page_of(const struct list_head *node)
{
	return list_entry(node, struct dd_page, map.empty);
}

static int by_place(void *unused, const struct list_head *a, const struct list_head *b)
{
	const struct dd_page_id x = page_of(a)->id, y = page_of(b)->id;

	return x.level != y.level ? x.level > y.level : x.index > y.index;
}

/* From here on, a commit that finds the page empty lists it again. */
static struct dd_page *unlist_first(struct dd_map *map, struct list_head *pages)
{
	struct dd_page *page = page_of(pages->next);

	spin_lock(&map->lock);
	list_del_init(&page->map.empty);
	spin_unlock(&map->lock);
	return page;
}

static bool is_parent_of(const struct dd_page *parent, const struct dd_page *page)
{
	return parent->id.level == page->id.level + 1 &&
	       parent->id.index == page->id.index / DD_MAP_SLOTS;
}

/* Takes the next pages that are still empty, finds their parents, and opens their groups. */
static void gather(struct dd_upkeep *upkeep, struct list_head *pages, struct dd_cursor *cursor)
{
	struct dd_prune *prune = &upkeep->prune;
	struct dd_meta *meta = upkeep->meta;
	struct dd_page *parent = NULL;
	unsigned int parents = 0;

	prune->count = 0;
	while (prune->count < DD_PRUNE_PAGES && parents < MOST_PARENTS && !list_empty(pages)) {
		struct dd_page *page = unlist_first(&meta->map, pages);
		const u64 group = dd_place_of(&meta->base->geo, page->block, DD_USE_TREE).group;

		if (!dd_is_writable(meta->base) || !dd_map_page_is_unused(page) ||
		    dd_group_open(meta, cursor, group)) {
			dd_page_put(meta, page);
			continue;
		}
		if (parent && is_parent_of(parent, page)) {
			dd_page_hold(meta, parent);
		} else {
			parent = dd_map_parent(meta, page);
			parents++;
		}
		if (IS_ERR(parent)) {
			parent = NULL;
			dd_page_put(meta, page);
			continue;
		}
		prune->pages[prune->count] = page;
		prune->parents[prune->count++] = parent;
	}
}

/* Passes on the hold. */
static void try_later(struct dd_upkeep *upkeep, struct dd_page *page)
{
	struct dd_meta *meta = upkeep->meta;
	bool listed;

	spin_lock(&meta->map.lock);
	listed = !list_empty(&page->map.empty);
	if (!listed)
		list_add_tail(&page->map.empty, &meta->map.busy);
	spin_unlock(&meta->map.lock);
	if (listed)
		dd_page_put(meta, page);
}

static void announce(struct dd_meta *meta, const struct dd_page *page)
{
	if (!page->id.level && !dd_is_ledger_page(page->id))
		meta->listener->leaf_goes(meta, dd_map_start(page->id));
}

/* Steps 1 and 2. Leaves the pages that are gone from the tree, and NULL for the others. */
static int unhook(struct dd_upkeep *upkeep)
{
	struct dd_prune *prune = &upkeep->prune;
	struct dd_meta *meta = upkeep->meta;
	LIST_HEAD(changed);
	unsigned int i;
	int err;

	dd_commit_lock(meta);
	err = dd_is_writable(meta->base) ? dd_groups_sync(meta) : -EIO;
	for (i = 0; !err && i < prune->count; i++) {
		struct dd_page *page = prune->pages[i], *parent = prune->parents[i];

		announce(meta, page);
		if (!dd_map_unhook(meta, page, parent)) {
			try_later(upkeep, page);
			prune->pages[i] = NULL;
			continue;
		}
		/* Again, since its last user may have noted its change only now. */
		announce(meta, page);
		if (list_empty(&parent->in_commit))
			list_add_tail(&parent->in_commit, &changed);
	}
	dd_map_write_parents(meta, &changed);
	err = err ?: dd_pageout_sync(&meta->pageout);
	dd_commit_unlock(meta);
	return err;
}

/* Step 3. */
static void free_page_block(struct dd_upkeep *upkeep, struct dd_cursor *cursor, u64 block)
{
	struct dd_meta *meta = upkeep->meta;
	const int err = dd_ref_free_page(meta, cursor, block);

	if (err && err != -EBUSY)
		dd_stop_writing(meta->base, "a reference count cannot be read");
	if (err)
		return;
	dd_count(meta->base, DD_STAT_PAGES_FREED, 1);
	if (!dd_is_split(&meta->base->geo))
		dd_passdown_note(meta, dd_physical(block));
	dd_tables_relieve(upkeep);
}

static void prune_some(struct dd_upkeep *upkeep, struct list_head *pages)
{
	struct dd_prune *prune = &upkeep->prune;
	struct dd_meta *meta = upkeep->meta;
	struct dd_cursor cursor = {};
	unsigned int i;
	int err;

	/* It needs no cohort, since only the upkeep itself closes groups. */
	gather(upkeep, pages, &cursor);
	err = prune->count ? unhook(upkeep) : 0;
	for (i = 0; i < prune->count; i++) {
		struct dd_page *page = prune->pages[i], *parent = prune->parents[i];

		if (page && !err && dd_is_writable(meta->base))
			free_page_block(upkeep, &cursor, page->block);
		dd_page_put(meta, page);
		if (!err && (i + 1 == prune->count || prune->parents[i + 1] != parent))
			dd_map_note_if_empty(meta, parent);
		dd_page_put(meta, parent);
	}
	dd_cursor_release(meta, &cursor);
	if (prune->count && !err) {
		dd_passdown_start(meta);
		dd_space_freed(meta);
	}
}

/* Returns how many of them count as dirty. */
static unsigned int take_listed(struct dd_upkeep *upkeep, struct list_head *pages)
{
	struct dd_map *map = &upkeep->meta->map;
	unsigned int counted;

	spin_lock(&map->lock);
	list_splice_init(&map->empty, pages);
	list_splice_init(&map->busy, pages);
	counted = map->empty_pages;
	map->empty_pages = 0;
	spin_unlock(&map->lock);
	return counted;
}

void dd_prune(struct dd_upkeep *upkeep)
{
	struct dd_meta *meta = upkeep->meta;
	unsigned int level;

	lockdep_assert_held(&upkeep->lock);
	/* Each round may leave the level above empty. */
	for (level = 0; level <= DD_MAP_ROOT_LEVEL; level++) {
		LIST_HEAD(pages);
		const unsigned int counted = take_listed(upkeep, &pages);

		if (list_empty(&pages))
			break;
		spin_lock(&meta->map.lock);
		list_sort(NULL, &pages, by_place);
		spin_unlock(&meta->map.lock);
		while (!list_empty(&pages))
			prune_some(upkeep, &pages);
		atomic_long_sub(counted, &meta->cache.dirty_pages);
		wake_up_all(&meta->cache.relieved);
		if (!READ_ONCE(meta->map.empty_pages))
			break;
	}
	if (!list_empty(&meta->map.busy) && dd_is_writable(meta->base))
		dd_prune_later(meta);
}
