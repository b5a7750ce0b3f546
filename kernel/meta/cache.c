// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/delay.h>
#include <linux/hash.h>
#include <linux/list_sort.h>
#include <linux/wait_bit.h>

#include "base/device.h"
#include "base/mode.h"
#include "base/slab.h"
#include "meta/cache.h"
#include "meta/schedule.h"

/*
 * With no free memory, the reserve must outnumber the pages that can be held at once: two leaves
 * for each write in flight, a path and a cursor for each worker, and STARVED_DIRTY_LIMIT.
 */
#define RESERVED_PAGES		736
#define STARVED_DIRTY_LIMIT	64UL
#define LOADING			1

static const struct dd_element_kind page_kind = { DD_SLAB_PAGE, offsetof(struct dd_page, data) };

int dd_cache_init(struct dd_cache *cache)
{
	unsigned int i;

	for (i = 0; i < DD_CACHE_SHARDS; i++) {
		spin_lock_init(&cache->shards[i].lock);
		INIT_LIST_HEAD(&cache->shards[i].unused);
	}
	spin_lock_init(&cache->dirty_lock);
	for (i = 0; i < DD_DIRTY_LISTS; i++)
		INIT_LIST_HEAD(&cache->dirty[i]);
	cache->limit = RESERVED_PAGES;
	return mempool_init(&cache->pool, RESERVED_PAGES, dd_element_alloc, dd_element_free,
			    (void *)&page_kind);
}

static void release(struct dd_cache *cache, struct dd_page *page)
{
	atomic_long_dec(&cache->pages);
	mempool_free(page, &cache->pool);
}

void dd_cache_destroy(struct dd_cache *cache)
{
	struct dd_page *page, *next;
	unsigned int i;

	for (i = 0; i < DD_CACHE_SHARDS; i++) {
		rbtree_postorder_for_each_entry_safe(page, next, &cache->shards[i].pages, node) {
			release(cache, page);
			cond_resched();
		}
	}
	mempool_exit(&cache->pool);
}

static struct dd_cache_shard *shard_of(struct dd_cache *cache, struct dd_page_id id)
{
	return &cache->shards[hash_64(id.index * 64 + id.kind * 8 + id.level,
				      ilog2(DD_CACHE_SHARDS))];
}

static int compare_id(const void *key, const struct rb_node *node)
{
	const struct dd_page_id *a = key, *b = &rb_entry(node, struct dd_page, node)->id;

	if (a->index != b->index)
		return a->index < b->index ? -1 : 1;
	return a->kind != b->kind ? a->kind - b->kind : a->level - b->level;
}

static int compare_pages(struct rb_node *a, const struct rb_node *b)
{
	return compare_id(&rb_entry(a, struct dd_page, node)->id, b);
}

/* Taking the shards in turn approximates one LRU list. */
static bool evict_one(struct dd_cache *cache)
{
	const unsigned int first = atomic_inc_return(&cache->next_victim);
	unsigned int i;

	for (i = 0; i < DD_CACHE_SHARDS; i++) {
		struct dd_cache_shard *shard = &cache->shards[(first + i) % DD_CACHE_SHARDS];
		struct dd_page *page;

		spin_lock(&shard->lock);
		page = list_first_entry_or_null(&shard->unused, struct dd_page, lru);
		if (page) {
			list_del(&page->lru);
			rb_erase(&page->node, &shard->pages);
		}
		spin_unlock(&shard->lock);
		if (page) {
			release(cache, page);
			return true;
		}
	}
	return false;
}

static void evict_down_to(struct dd_cache *cache, unsigned long pages)
{
	while (atomic_long_read(&cache->pages) > pages && evict_one(cache))
		cond_resched();
}

void dd_cache_set_limit(struct dd_cache *cache, unsigned long pages)
{
	WRITE_ONCE(cache->limit, pages);
	evict_down_to(cache, pages);
}

unsigned long dd_cache_dirty_limit(const struct dd_cache *cache)
{
	return READ_ONCE(cache->starved) ? STARVED_DIRTY_LIMIT : READ_ONCE(cache->limit) * 3 / 4;
}

/* Returns NULL if the system has no page to spare. Any that it has go to the reserve first. */
static struct dd_page *allocate_fresh(struct dd_cache *cache)
{
	const gfp_t gfp = GFP_NOIO | __GFP_NORETRY | __GFP_NOMEMALLOC | __GFP_NOWARN;
	struct dd_page *page;

	while ((page = dd_element_alloc(gfp, (void *)&page_kind)) &&
	       READ_ONCE(cache->pool.curr_nr) < cache->pool.min_nr)
		mempool_free(page, &cache->pool);
	/* Set before the reserve is used, so that it cannot all become dirty. */
	if (READ_ONCE(cache->starved) != !page)
		WRITE_ONCE(cache->starved, !page);
	return page;
}

static struct dd_page *allocate(struct dd_meta *meta)
{
	struct dd_cache *cache = &meta->cache;
	struct dd_page *page;

	evict_down_to(cache, READ_ONCE(cache->limit) - 1);
	page = allocate_fresh(cache);
	/* Waiting on the pool would not do: cached pages return to it only when evicted. */
	while (!page) {
		page = mempool_alloc(&cache->pool, GFP_NOWAIT | __GFP_NOWARN);
		if (!page && !evict_one(cache)) {
			dd_commit_kick(meta);
			msleep(20);
		}
	}
	atomic_long_inc(&cache->pages);
	return page;
}

static void prepare(struct dd_page *page, struct dd_page_id id, u64 block)
{
	*page = (struct dd_page){
		.users = 1, .state = LOADING, .id = id, .block = block, .data = page->data,
	};
	INIT_LIST_HEAD(&page->in_commit);

	/* Each mutex_init() makes a lock class of its own. */
	if (id.kind == DD_KIND_MAP) {
		mutex_init(&page->lock);
		INIT_LIST_HEAD(&page->map.drops);
	} else if (id.kind == DD_KIND_DIRECTORY) {
		mutex_init(&page->lock);
		INIT_LIST_HEAD(&page->dir.active);
	} else {
		mutex_init(&page->lock);
	}
}

static struct dd_page *use(struct rb_node *node)
{
	struct dd_page *page = rb_entry_safe(node, struct dd_page, node);

	if (page && !page->users++)
		list_del(&page->lru);
	return page;
}

static struct dd_page *find(struct dd_cache *cache, struct dd_page_id id)
{
	struct dd_cache_shard *shard = shard_of(cache, id);
	struct dd_page *page;

	spin_lock(&shard->lock);
	page = use(rb_find(&id, &shard->pages, compare_id));
	spin_unlock(&shard->lock);
	return page;
}

void dd_page_hold(struct dd_meta *meta, struct dd_page *page)
{
	struct dd_cache_shard *shard = shard_of(&meta->cache, page->id);

	spin_lock(&shard->lock);
	page->users++;
	spin_unlock(&shard->lock);
}

/* A page that is @spent is the next to be evicted. */
static void put(struct dd_cache *cache, struct dd_page *page, bool spent)
{
	struct dd_cache_shard *shard = shard_of(cache, page->id);
	bool dead = false;

	spin_lock(&shard->lock);
	if (!--page->users) {
		dead = page->state < 0;
		if (!dead)
			list_add(&page->lru, spent ? &shard->unused : shard->unused.prev);
	}
	spin_unlock(&shard->lock);
	if (dead)
		release(cache, page);
}

void dd_page_put(struct dd_meta *meta, struct dd_page *page)
{
	if (page)
		put(&meta->cache, page, false);
}

static int state_of(struct dd_page *page)
{
	/* Pairs with the release in load(): a ready page's data is visible. */
	return smp_load_acquire(&page->state);
}

struct dd_page *dd_page_peek(struct dd_meta *meta, struct dd_page_id id)
{
	struct dd_page *page = find(&meta->cache, id);

	if (!page || !state_of(page))
		return page;
	dd_page_put(meta, page);
	return NULL;
}

/* Returns the page, which another thread may still be loading. */
static struct dd_page *load(struct dd_meta *meta, struct dd_page_id id, u64 block,
			    dd_fill_fn *fill, void *context)
{
	struct dd_cache_shard *shard = shard_of(&meta->cache, id);
	struct dd_page *page = allocate(meta), *rival;
	int err;

	prepare(page, id, block);
	spin_lock(&shard->lock);
	rival = use(rb_find_add(&page->node, &shard->pages, compare_pages));
	spin_unlock(&shard->lock);
	if (rival) {
		release(&meta->cache, page);
		return rival;
	}

	err = fill(meta, page, context);
	spin_lock(&shard->lock);
	if (err)
		rb_erase(&page->node, &shard->pages);
	smp_store_release(&page->state, err); /* see state_of() */
	spin_unlock(&shard->lock);
	smp_mb(); /* wake_up_var() looks for waiters without a lock */
	wake_up_var(page);
	return page;
}

struct dd_page *dd_page_get(struct dd_meta *meta, struct dd_page_id id, u64 block,
			    dd_fill_fn *fill, void *context)
{
	struct dd_page *page = find(&meta->cache, id) ?: load(meta, id, block, fill, context);
	int err;

	might_sleep();
	wait_var_event(page, state_of(page) != LOADING);
	err = page->state;
	if (!err)
		return page;
	dd_page_put(meta, page);
	return ERR_PTR(err);
}

int dd_page_check(struct dd_meta *meta, const void *data, u64 block, struct dd_page_id id)
{
	if (dd_page_bad_sectors(data, meta->base->seed, block, id))
		return dd_damaged(meta->base, block, "A sector has a bad checksum");
	return 0;
}

int dd_page_read(struct dd_meta *meta, struct dd_page *page)
{
	dd_count(meta->base, DD_STAT_METADATA_READS, 1);
	if (dd_device_block(meta->base->metadata, REQ_OP_READ | REQ_META, page->block, page->data)) {
		DMERR_LIMIT("%s: cannot read metadata block %llu of %pg", meta->base->name, page->block,
			    meta->base->metadata);
		return -EIO;
	}
	/* Fingerprints are only hints, and their reader knows whether they may be unsound. */
	if (page->id.kind == DD_KIND_FINGERPRINTS)
		return 0;
	return dd_page_check(meta, page->data, page->block, page->id);
}

void dd_page_dirty(struct dd_meta *meta, struct dd_page *page, enum dd_dirty_list list)
{
	struct dd_cache *cache = &meta->cache;

	lockdep_assert_held(&page->lock);
	if (page->is_dirty)
		return;
	page->is_dirty = true;
	dd_page_hold(meta, page);
	atomic_long_inc(&cache->dirty_pages);
	spin_lock(&cache->dirty_lock);
	list_add_tail(&page->dirty, &cache->dirty[list]);
	spin_unlock(&cache->dirty_lock);
	if (list == DD_DIRTY_LEAVES)
		dd_commit_later(meta);
	else
		dd_checkpoint_later(meta);
}

static int by_block(void *unused, const struct list_head *a, const struct list_head *b)
{
	return list_entry(a, struct dd_page, dirty)->block >
	       list_entry(b, struct dd_page, dirty)->block;
}

void dd_dirty_take(struct dd_meta *meta, enum dd_dirty_list list, struct list_head *pages)
{
	lockdep_assert_held(&meta->commit.lock);
	spin_lock(&meta->cache.dirty_lock);
	list_splice_tail_init(&meta->cache.dirty[list], pages);
	spin_unlock(&meta->cache.dirty_lock);
	if (list != DD_DIRTY_FRESH)
		list_sort(NULL, pages, by_block);
}

void dd_dirty_return(struct dd_meta *meta, enum dd_dirty_list list, struct list_head *pages)
{
	spin_lock(&meta->cache.dirty_lock);
	list_splice_init(pages, &meta->cache.dirty[list]);
	spin_unlock(&meta->cache.dirty_lock);
}

bool dd_dirty_any(struct dd_meta *meta, enum dd_dirty_list list)
{
	bool any;

	spin_lock(&meta->cache.dirty_lock);
	any = !list_empty(&meta->cache.dirty[list]);
	spin_unlock(&meta->cache.dirty_lock);
	return any;
}

void dd_page_snapshot(struct dd_page *page, void *copy, struct list_head *copied)
{
	lockdep_assert_held(&page->lock);
	memcpy(copy, page->data, DD_BLOCK_SIZE);
	page->is_dirty = false;
	list_del(&page->dirty);
	list_add_tail(&page->in_commit, copied);
}

void dd_dirty_release(struct dd_meta *meta, struct list_head *copied)
{
	struct dd_page *page, *next;

	list_for_each_entry_safe(page, next, copied, in_commit) {
		list_del_init(&page->in_commit);
		atomic_long_dec(&meta->cache.dirty_pages);
		/* Reads and overwrites need the map and the counts, and seldom a fingerprint. */
		put(&meta->cache, page, page->id.kind == DD_KIND_FINGERPRINTS);
	}
}
