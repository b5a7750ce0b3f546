// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "base/slab.h"
#include "meta/alloc.h"
#include "meta/condense.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/salvage.h"
#include "meta/schedule.h"

/* In memory only: the child is not durable yet, so the parent is written without this entry. */
#define ENTRY_FRESH	(1ULL << 55)
#define RESERVED_DROPS	1024
/* So many empty pages are worth freeing at once. */
#define PRUNE_BATCH	512

static struct dd_page_id map_id(dd_logical_t logical, unsigned int level)
{
	return (struct dd_page_id){ dd_map_index(logical.n, level), DD_KIND_MAP, level };
}

int dd_map_init(struct dd_map *map)
{
	mutex_init(&map->grow_lock);
	spin_lock_init(&map->lock);
	INIT_LIST_HEAD(&map->durable);
	INIT_LIST_HEAD(&map->empty);
	INIT_LIST_HEAD(&map->busy);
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
	dd_drops_forget(meta, &meta->map.durable);
	mempool_exit(&meta->map.drop_pool);
}

static int fill_root(struct dd_meta *meta, struct dd_page *page, void *unused)
{
	return dd_page_read(meta, page);
}

int dd_map_load(struct dd_meta *meta)
{
	struct dd_page *root = dd_page_get(meta, map_id(dd_logical(0), DD_MAP_ROOT_LEVEL),
					   dd_root_block(&meta->base->geo), fill_root, NULL);

	if (IS_ERR(root))
		return PTR_ERR(root);
	meta->map.root = root;
	if (!(le64_to_cpu(meta->header.super.notes.flags) & DD_NOTE_SWEPT))
		meta->map.unswept_end = dd_map_span(root->id);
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

/*
 * A page can be freed only while it is cached. So its pointer is read once it has been entered
 * there, and that a fresh page never has to be.
 */
static u64 block_of_child(struct dd_page *parent, const struct dd_page *child)
{
	return slot_value(parent, child->id.index % DD_MAP_SLOTS);
}

static int fill_child(struct dd_meta *meta, struct dd_page *page, void *parent)
{
	page->block = block_of_child(parent, page);
	if (!page->block)
		return -ESTALE;
	if (page->id.level)
		return dd_page_read(meta, page);
	if (dd_summary_expand(meta, page))
		return 0;
	dd_summary_missed(meta, page->id);
	return dd_leaf_read(meta, page);
}

bool dd_map_has_child(struct dd_page *page, unsigned int slot)
{
	return slot_value(page, slot);
}

u64 dd_map_child_block(struct dd_page *page, unsigned int slot)
{
	return slot_value(page, slot) & ~ENTRY_FRESH;
}

struct dd_page *dd_map_child(struct dd_meta *meta, struct dd_page *page, unsigned int slot)
{
	struct dd_page *child;

	if (!dd_map_has_child(page, slot))
		return NULL;
	child = dd_page_get(meta, dd_map_child_id(page, slot), 0, fill_child, page);
	return child == ERR_PTR(-ESTALE) ? NULL : child;
}

void dd_map_fetch_child(struct dd_meta *meta, struct dd_fetch *fetch, struct dd_page *page,
			unsigned int slot)
{
	const struct dd_page_id id = dd_map_child_id(page, slot);
	struct dd_page *child;

	if (!dd_map_has_child(page, slot) || dd_page_has_summary(meta, id))
		return;
	child = dd_fetch_add(meta, fetch, id);
	if (child)
		child->block = block_of_child(page, child);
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
		const unsigned int slot = dd_map_slot(logical.n, page->id.level);
		struct dd_page *child = NULL;

		if (may_wait)
			child = dd_map_child(meta, page, slot);
		else if (dd_map_has_child(page, slot))
			child = ERR_PTR(-EAGAIN);
		if (!child)
			break;
		dd_page_put(meta, page);
		page = child;
	}
	return page;
}

struct dd_page *dd_map_lowest(struct dd_meta *meta, dd_logical_t logical, unsigned int floor)
{
	return lowest_page(meta, logical, floor, true);
}

struct dd_page *dd_map_parent(struct dd_meta *meta, struct dd_page *page)
{
	return lowest_page(meta, dd_map_start(page->id), page->id.level + 1, true);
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

static void set_slot(struct dd_page *page, unsigned int slot, u64 value)
{
	lockdep_assert_held(&page->lock);
	dd_map_set(page->data, slot, value);
	page->map.changed |= BIT(slot / (DD_MAP_SLOTS / DD_BLOCK_SECTORS));
}

static void set_child(struct dd_page *child, u64 flags)
{
	struct dd_page *parent = child->map.parent;

	mutex_lock(&parent->lock);
	set_slot(parent, child->id.index % DD_MAP_SLOTS, child->block | flags);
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

int dd_map_look(struct dd_meta *meta, struct dd_page **leaf, dd_logical_t logical, unsigned int most,
		bool nowait, dd_entry_t *entry)
{
	struct dd_extent extent;

	if (!*leaf && dd_summary_extent(meta, logical, &extent)) {
		entry->stored = extent.entry;
		return min(most, extent.length);
	}
	if (!*leaf) {
		struct dd_page *page = find_leaf(meta, logical, !nowait);

		if (IS_ERR(page))
			return PTR_ERR(page);
		*leaf = page;
	}
	return dd_map_extent(*leaf, logical, most, entry);
}

bool dd_map_is_durable(struct dd_page *leaf)
{
	bool durable;

	mutex_lock(&leaf->lock);
	durable = dd_page_is_durable(leaf);
	mutex_unlock(&leaf->lock);
	return durable;
}

void dd_map_put(struct dd_meta *meta, struct dd_page *leaf)
{
	if (leaf && !READ_ONCE(leaf->condensed) && dd_page_is_durable(leaf)) {
		mutex_lock(&leaf->lock);
		if (dd_page_condense(meta, leaf, true))
			dd_page_spend(leaf);
		mutex_unlock(&leaf->lock);
	}
	dd_page_put(meta, leaf);
}

/* With the leaf locked, as it is when the recount passes it. */
static unsigned int scan_past(struct dd_meta *meta, const struct dd_page *leaf)
{
	const u64 position = READ_ONCE(meta->recount.position);

	return leaf->id.index < position % BIT_ULL(DD_SCAN_SHIFT) ? position >> DD_SCAN_SHIFT : 0;
}

static bool note_drop(struct dd_meta *meta, struct dd_page *leaf, dd_physical_t block)
{
	const unsigned int scan = scan_past(meta, leaf);
	struct dd_drop *drop;

	if (!list_empty(&leaf->map.drops)) {
		drop = list_last_entry(&leaf->map.drops, struct dd_drop, node);
		if (drop->block.n + drop->count == block.n && drop->count < DD_MAP_SLOTS &&
		    drop->counted_by == scan) {
			drop->count++;
			return true;
		}
	}
	drop = mempool_alloc(&meta->map.drop_pool, GFP_NOWAIT | __GFP_NOWARN);
	if (!drop)
		return false;
	*drop = (struct dd_drop){ .block = block, .count = 1, .counted_by = scan };
	list_add_tail(&drop->node, &leaf->map.drops);
	atomic_long_inc(&meta->map.drops);
	return true;
}

/* Returns how many it has replaced before it ran out of memory, or -EIO. */
static int try_publish(struct dd_meta *meta, struct dd_page *leaf, unsigned int slot,
		       dd_entry_t entry, unsigned int count)
{
	unsigned int dropped = 0, i;

	/* First, so that a commit which fails from now on finds the leaf and reverts it. */
	dd_page_dirty(meta, leaf, DD_DIRTY_LEAVES);
	if (!dd_is_writable(meta->base))
		return -EIO;
	for (i = 0; i < count; i++) {
		const dd_entry_t old = entry_in(leaf, slot + i);

		if (dd_entry_refers(old) && !note_drop(meta, leaf, dd_entry_block(old)))
			break;
		dropped += dd_entry_refers(old);
		set_slot(leaf, slot + i, dd_entry_after(entry, i).stored);
		if (dd_entry_is(old, DD_LOST))
			atomic64_dec_if_positive(&meta->map.lost);
	}
	if (dd_entry_is(entry, DD_LOST))
		atomic64_add(i, &meta->map.lost);
	if (meta->base->is_pool)
		meta->listener->mapped_changed(meta, dd_map_start(leaf->id),
					       dd_entry_refers(entry) * i - dropped);
	return i;
}

int dd_map_publish(struct dd_meta *meta, struct dd_page *leaf, dd_logical_t logical,
		   dd_entry_t entry, unsigned int count)
{
	unsigned int done = 0;

	for (;;) {
		int result;

		mutex_lock(&leaf->lock);
		result = try_publish(meta, leaf, dd_map_slot(logical.n, 0) + done,
				     dd_entry_after(entry, done), count - done);
		mutex_unlock(&leaf->lock);
		if (result < 0)
			return result;
		done += result;
		if (done == count)
			return 0;
		/* That refills the pool. */
		dd_chores_wait(meta, DD_CHORE_COMMIT);
	}
}

bool dd_map_is_dirty(struct dd_meta *meta)
{
	return dd_dirty_any(meta, DD_DIRTY_LEAVES) || dd_dirty_any(meta, DD_DIRTY_FRESH);
}

bool dd_map_page_is_unused(struct dd_page *page)
{
	bool empty;

	mutex_lock(&page->lock);
	empty = dd_map_page_is_empty(page->data);
	mutex_unlock(&page->lock);
	return empty && page->id.level < DD_MAP_ROOT_LEVEL;
}

/* With the map's lock held. */
static void leave_unswept(struct dd_map *map, struct dd_page_id id)
{
	const u64 first = dd_map_start(id).n, end = first + dd_map_span(id);
	const bool any = map->unswept < map->unswept_end;

	map->unswept = any ? min(map->unswept, first) : first;
	map->unswept_end = any ? max(map->unswept_end, end) : end;
}

void dd_map_note_if_empty(struct dd_meta *meta, struct dd_page *page)
{
	struct dd_map *map = &meta->map;
	bool many;

	if (!dd_map_page_is_unused(page))
		return;
	spin_lock(&map->lock);
	if (dd_is_recounting(meta)) {
		leave_unswept(map, page->id);
	} else if (list_empty(&page->map.empty)) {
		dd_page_hold(meta, page);
		list_add_tail(&page->map.empty, &map->empty);
		map->empty_pages++;
		atomic_long_inc(&meta->cache.dirty_pages);
	}
	many = map->empty_pages >= PRUNE_BATCH;
	spin_unlock(&map->lock);
	/* Otherwise it may as well wait, since what has been trimmed is often written again. */
	if (many || atomic_read(&meta->low_space))
		dd_chores_kick(meta, DD_CHORE_PRUNE);
	else
		dd_prune_later(meta);
}

bool dd_map_is_swept(struct dd_meta *meta, bool and_pruned)
{
	struct dd_map *map = &meta->map;
	bool swept;

	spin_lock(&map->lock);
	swept = map->unswept >= map->unswept_end &&
		(!and_pruned || (list_empty(&map->empty) && list_empty(&map->busy)));
	spin_unlock(&map->lock);
	return swept;
}

void dd_drops_pass_on(struct dd_meta *meta, struct list_head *drops)
{
	struct dd_map *map = &meta->map;
	struct dd_drop *drop;
	long count = 0;

	list_for_each_entry(drop, drops, node)
		count++;
	if (!count)
		return;
	spin_lock(&map->lock);
	list_splice_tail_init(drops, &map->durable);
	WRITE_ONCE(map->drops_passed, map->drops_passed + count);
	spin_unlock(&map->lock);
	dd_chores_kick(meta, DD_CHORE_DROPS);
}

/* A page that has changed has a user until a commit has made that durable. */
bool dd_map_unhook(struct dd_meta *meta, struct dd_page *page, struct dd_page *parent)
{
	bool alone;

	lockdep_assert_held(&meta->commit.lock);
	if (!dd_map_page_is_unused(page))
		return false;
	mutex_lock(&parent->lock);
	alone = dd_page_detach(meta, page);
	if (alone)
		set_slot(parent, page->id.index % DD_MAP_SLOTS, 0);
	mutex_unlock(&parent->lock);
	return alone;
}

void dd_map_write_fresh(struct dd_meta *meta, struct list_head *fresh)
{
	struct dd_page *page;

	lockdep_assert_held(&meta->commit.lock);
	dd_dirty_take(meta, DD_DIRTY_FRESH, fresh);
	list_for_each_entry(page, fresh, map.fresh) {
		void *empty = memset(dd_pageout_buffer(&meta->pageout), 0, DD_BLOCK_SIZE);

		dd_pageout_add(&meta->pageout, empty, page->block, page->id);
	}
}

static void omit_fresh_children(void *copy)
{
	unsigned int slot;

	for (slot = 0; slot < DD_MAP_SLOTS; slot++)
		if (dd_map_get(copy, slot) & ENTRY_FRESH)
			dd_map_set(copy, slot, 0);
}

void dd_map_copy(struct dd_page *page, void *copy)
{
	mutex_lock(&page->lock);
	memcpy(copy, page->data, DD_BLOCK_SIZE);
	mutex_unlock(&page->lock);
	if (page->id.level)
		omit_fresh_children(copy);
}

u64 dd_map_repoint(struct dd_page *page, struct dd_page *parent, u64 block)
{
	const u64 old = page->block;

	WRITE_ONCE(page->block, block);
	mutex_lock(&parent->lock);
	set_slot(parent, page->id.index % DD_MAP_SLOTS, block);
	mutex_unlock(&parent->lock);
	return old;
}

static void write_parent(struct dd_meta *meta, struct dd_page *parent)
{
	void *copy = dd_pageout_buffer(&meta->pageout);
	u8 changed;

	mutex_lock(&parent->lock);
	memcpy(copy, parent->data, DD_BLOCK_SIZE);
	changed = parent->map.changed;
	parent->map.changed = 0;
	mutex_unlock(&parent->lock);
	omit_fresh_children(copy);
	dd_pageout_add_sectors(&meta->pageout, copy, parent->block, parent->id, changed);
}

void dd_map_write_parents(struct dd_meta *meta, struct list_head *parents)
{
	struct dd_page *page, *next;

	lockdep_assert_held(&meta->commit.lock);
	list_for_each_entry_safe(page, next, parents, in_commit) {
		list_del_init(&page->in_commit);
		write_parent(meta, page);
	}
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
	dd_map_write_parents(meta, &parents);
	err = dd_pageout_sync(&meta->pageout);
	if (err)
		return err;

	list_for_each_entry_safe(page, next, fresh, map.fresh) {
		list_del(&page->map.fresh);
		dd_page_put(meta, page->map.parent);
		page->map.parent = NULL;
		/* The write that made it may have failed. */
		if (!data_race(page->is_dirty) && list_empty(&page->in_commit))
			dd_map_note_if_empty(meta, page);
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
		 dd_page_check(meta, image, leaf->block, leaf->id))
		for (slot = 0; slot < DD_MAP_SLOTS; slot++)
			dd_map_set(image, slot, DD_ENTRY_LOST);

	mutex_lock(&leaf->lock);
	dd_page_changes(meta, leaf);
	memcpy(leaf->data, image, DD_BLOCK_SIZE);
	mutex_unlock(&leaf->lock);
}
