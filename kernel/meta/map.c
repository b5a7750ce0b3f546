// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "base/slab.h"
#include "meta/alloc.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/schedule.h"

/* In memory only: the child is not durable yet, so the parent is written without this entry. */
#define ENTRY_FRESH	(1ULL << 55)
#define RESERVED_DROPS	1024

static struct dd_page_id map_id(dd_logical_t logical, unsigned int level)
{
	return (struct dd_page_id){ dd_map_index(logical.n, level), DD_KIND_MAP, level };
}

int dd_map_init(struct dd_map *map)
{
	mutex_init(&map->grow_lock);
	return mempool_init_slab_pool(&map->drop_pool, RESERVED_DROPS, dd_slabs[DD_SLAB_DROP]);
}

void dd_drop_free(struct dd_meta *meta, struct dd_drop *drop)
{
	list_del(&drop->node);
	atomic_long_dec(&meta->map.drops);
	mempool_free(drop, &meta->map.drop_pool);
}

void dd_drops_forget(struct dd_meta *meta, struct list_head *drops)
{
	while (!list_empty(drops))
		dd_drop_free(meta, list_first_entry(drops, struct dd_drop, node));
}

void dd_map_destroy(struct dd_meta *meta)
{
	struct dd_page *leaf;

	list_for_each_entry(leaf, &meta->cache.dirty[DD_DIRTY_LEAVES], dirty)
		dd_drops_forget(meta, &leaf->map.drops);
	mempool_exit(&meta->map.drop_pool);
}

static int check_entries(struct dd_meta *meta, const void *data, u64 block, struct dd_page_id id)
{
	const char *fault = dd_map_page_fault(&meta->base->geo, id, data);

	return fault ? dd_damaged(meta->base, block, fault) : 0;
}

int dd_map_check(struct dd_meta *meta, const void *data, u64 block, struct dd_page_id id)
{
	return dd_page_check(meta, data, block, id) ?: check_entries(meta, data, block, id);
}

static int fill_from_disk(struct dd_meta *meta, struct dd_page *page, void *unused)
{
	return dd_page_read(meta, page) ?: check_entries(meta, page->data, page->block, page->id);
}

struct dd_page *dd_map_page(struct dd_meta *meta, struct dd_page_id id, u64 block)
{
	return dd_page_get(meta, id, block, fill_from_disk, NULL);
}

int dd_map_load(struct dd_meta *meta)
{
	struct dd_page *root = dd_map_page(meta, map_id(dd_logical(0), DD_MAP_ROOT_LEVEL),
					   dd_root_block(&meta->base->geo));

	if (IS_ERR(root))
		return PTR_ERR(root);
	meta->map.root = root;
	return 0;
}

static u64 slot_value(struct dd_page *page, unsigned int slot)
{
	u64 entry;

	mutex_lock(&page->lock);
	entry = dd_map_get(page->data, slot);
	mutex_unlock(&page->lock);
	return entry;
}

/* Returns the lowest page down to level @floor on the path to a logical block, or an error. */
static struct dd_page *lowest_page(struct dd_meta *meta, dd_logical_t logical, unsigned int floor,
				   bool may_wait)
{
	struct dd_page *page = NULL;
	unsigned int level;

	/* Pages are cached by range, so the walk can start from below. The root is always there. */
	for (level = floor; !page; level++)
		page = dd_page_peek(meta, map_id(logical, level));

	while (!IS_ERR(page) && page->id.level > floor) {
		const u64 child = slot_value(page, dd_map_slot(logical.n, page->id.level));

		if (!child)
			break;
		level = page->id.level - 1;
		dd_page_put(meta, page);
		if (!may_wait)
			return ERR_PTR(-EAGAIN);
		page = dd_map_page(meta, map_id(logical, level), child & ~ENTRY_FRESH);
	}
	return page;
}

static struct dd_page *find_leaf(struct dd_meta *meta, dd_logical_t logical, bool may_wait)
{
	struct dd_page *page = lowest_page(meta, logical, 0, may_wait);

	if (IS_ERR(page) || !page->id.level)
		return page;
	dd_page_put(meta, page);
	return NULL;
}

struct dd_page *dd_map_peek(struct dd_meta *meta, dd_logical_t logical)
{
	return find_leaf(meta, logical, false);
}

struct dd_page *dd_map_find(struct dd_meta *meta, dd_logical_t logical)
{
	return find_leaf(meta, logical, true);
}

int dd_map_has_leaf(struct dd_meta *meta, dd_logical_t logical, u64 *end)
{
	struct dd_page *page = lowest_page(meta, logical, 1, true);
	bool exists;

	*end = logical.n;
	if (IS_ERR(page))
		return PTR_ERR(page);
	exists = page->id.level == 1 && slot_value(page, dd_map_slot(logical.n, 1));
	*end = round_up(logical.n + 1, 1ULL << (DD_MAP_SHIFT * page->id.level));
	dd_page_put(meta, page);
	return exists;
}

static void set_child(struct dd_page *child, u64 flags)
{
	struct dd_page *parent = child->map.parent;

	mutex_lock(&parent->lock);
	dd_map_set(parent->data, child->id.index % DD_MAP_SLOTS, child->block | flags);
	mutex_unlock(&parent->lock);
}

/* The page is on the fresh list before anyone can put an entry in it. */
static int fill_fresh(struct dd_meta *meta, struct dd_page *page, void *parent)
{
	struct dd_cache *cache = &meta->cache;

	memset(page->data, 0, DD_BLOCK_SIZE);
	dd_page_hold(meta, parent);
	page->map.parent = parent;
	set_child(page, ENTRY_FRESH);

	dd_page_hold(meta, page);
	atomic_long_inc(&cache->dirty_pages);
	spin_lock(&cache->dirty_lock);
	list_add_tail(&page->map.fresh, &cache->dirty[DD_DIRTY_FRESH]);
	spin_unlock(&cache->dirty_lock);
	dd_commit_later(meta);
	return 0;
}

struct dd_page *dd_map_create(struct dd_meta *meta, struct dd_cursor *cursor, dd_logical_t logical)
{
	struct dd_page *page;

	mutex_lock(&meta->map.grow_lock);
	page = lowest_page(meta, logical, 0, true);
	while (!IS_ERR(page) && page->id.level) {
		struct dd_page *parent = page;
		u64 block;
		int err = dd_alloc_tree_page(meta, cursor, &block);

		page = err ? ERR_PTR(err) : dd_page_get(meta, map_id(logical, parent->id.level - 1),
							block, fill_fresh, parent);
		dd_page_put(meta, parent);
	}
	mutex_unlock(&meta->map.grow_lock);
	return page;
}

dd_entry_t dd_map_entry(struct dd_page *leaf, dd_logical_t logical)
{
	return leaf ? (dd_entry_t){ slot_value(leaf, dd_map_slot(logical.n, 0)) } : DD_HOLE_ENTRY;
}

static dd_entry_t entry_in(const struct dd_page *leaf, unsigned int slot)
{
	return (dd_entry_t){ dd_map_get(leaf->data, slot) };
}

unsigned int dd_map_extent(struct dd_page *leaf, dd_logical_t logical, unsigned int most,
			   dd_entry_t *entry)
{
	const unsigned int slot = dd_map_slot(logical.n, 0);
	unsigned int length = 1;
	dd_entry_t first;

	most = min(most, DD_MAP_SLOTS - slot);
	*entry = DD_HOLE_ENTRY;
	if (!leaf)
		return most;

	mutex_lock(&leaf->lock);
	first = entry_in(leaf, slot);
	while (length < most &&
	       dd_entry_same(entry_in(leaf, slot + length), dd_entry_after(first, length)))
		length++;
	mutex_unlock(&leaf->lock);
	*entry = first;
	return length;
}

static bool note_drop(struct dd_meta *meta, struct dd_page *leaf, dd_physical_t block)
{
	struct dd_drop *drop;

	if (!list_empty(&leaf->map.drops)) {
		drop = list_last_entry(&leaf->map.drops, struct dd_drop, node);
		if (drop->block.n + drop->count == block.n && drop->count < DD_MAP_SLOTS) {
			drop->count++;
			return true;
		}
	}
	drop = mempool_alloc(&meta->map.drop_pool, GFP_NOWAIT | __GFP_NOWARN);
	if (!drop)
		return false;
	*drop = (struct dd_drop){ .leaf = leaf->id.index, .block = block, .count = 1 };
	list_add_tail(&drop->node, &leaf->map.drops);
	atomic_long_inc(&meta->map.drops);
	return true;
}

static int try_publish(struct dd_meta *meta, struct dd_page *leaf, unsigned int slot,
		       dd_entry_t entry)
{
	const dd_entry_t old = entry_in(leaf, slot);

	/* First, so that a commit which fails from now on finds the leaf and reverts it. */
	dd_page_dirty(meta, leaf, DD_DIRTY_LEAVES);
	if (!dd_is_writable(meta->base))
		return -EIO;
	if (dd_entry_is(old, DD_MAPPED) && !note_drop(meta, leaf, dd_entry_block(old)))
		return -ENOMEM;
	dd_map_set(leaf->data, slot, entry.stored);
	if (dd_entry_is(old, DD_LOST))
		atomic64_dec_if_positive(&meta->map.lost);
	if (dd_entry_is(entry, DD_LOST))
		atomic64_inc(&meta->map.lost);
	return 0;
}

int dd_map_publish(struct dd_meta *meta, struct dd_page *leaf, dd_logical_t logical, dd_entry_t entry)
{
	for (;;) {
		int err;

		mutex_lock(&leaf->lock);
		err = try_publish(meta, leaf, dd_map_slot(logical.n, 0), entry);
		mutex_unlock(&leaf->lock);
		if (err != -ENOMEM)
			return err;
		/* That refills the pool. */
		dd_commit_wait(meta);
	}
}

bool dd_map_is_dirty(struct dd_meta *meta)
{
	return dd_dirty_any(meta, DD_DIRTY_LEAVES) || dd_dirty_any(meta, DD_DIRTY_FRESH);
}

u64 dd_map_committed_child(struct dd_page *page, unsigned int slot)
{
	const u64 entry = slot_value(page, slot);

	return entry & ENTRY_FRESH ? 0 : entry;
}

void dd_map_write_fresh(struct dd_meta *meta, struct list_head *fresh)
{
	struct dd_page *page;

	lockdep_assert_held(&meta->commit.lock);
	dd_dirty_take(meta, DD_DIRTY_FRESH, fresh);
	list_for_each_entry(page, fresh, map.fresh) {
		void *empty = memset(dd_pageout_buffer(meta), 0, DD_BLOCK_SIZE);

		dd_pageout_add(meta, empty, page->block, page->id);
	}
}

static void write_parent(struct dd_meta *meta, struct dd_page *parent)
{
	void *copy = dd_pageout_buffer(meta);
	unsigned int slot;

	mutex_lock(&parent->lock);
	memcpy(copy, parent->data, DD_BLOCK_SIZE);
	mutex_unlock(&parent->lock);
	for (slot = 0; slot < DD_MAP_SLOTS; slot++)
		if (dd_map_get(copy, slot) & ENTRY_FRESH)
			dd_map_set(copy, slot, 0);
	dd_pageout_add(meta, copy, parent->block, parent->id);
}

int dd_map_link_fresh(struct dd_meta *meta, struct list_head *fresh)
{
	struct dd_page *page, *next;
	LIST_HEAD(parents);
	int err;

	lockdep_assert_held(&meta->commit.lock);
	list_for_each_entry(page, fresh, map.fresh) {
		set_child(page, 0);
		if (list_empty(&page->map.parent->in_commit))
			list_add_tail(&page->map.parent->in_commit, &parents);
	}
	list_for_each_entry_safe(page, next, &parents, in_commit) {
		list_del_init(&page->in_commit);
		write_parent(meta, page);
	}
	err = dd_pageout_sync(meta);
	if (err)
		return err;

	list_for_each_entry_safe(page, next, fresh, map.fresh) {
		list_del(&page->map.fresh);
		dd_page_put(meta, page->map.parent);
		page->map.parent = NULL;
		atomic_long_dec(&meta->cache.dirty_pages);
		dd_page_put(meta, page);
	}
	return 0;
}

void dd_map_revert(struct dd_meta *meta, struct dd_page *leaf)
{
	void *image = meta->pageout.buffers[0];
	unsigned int slot;

	lockdep_assert_held(&meta->commit.lock);
	if (leaf->map.parent)
		memset(image, 0, DD_BLOCK_SIZE);
	else if (dd_device_block(meta->base->metadata, REQ_OP_READ | REQ_META, leaf->block, image) ||
		 dd_map_check(meta, image, leaf->block, leaf->id))
		for (slot = 0; slot < DD_MAP_SLOTS; slot++)
			dd_map_set(image, slot, DD_ENTRY_LOST);

	mutex_lock(&leaf->lock);
	memcpy(leaf->data, image, DD_BLOCK_SIZE);
	mutex_unlock(&leaf->lock);
}
