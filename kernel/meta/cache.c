// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/delay.h>
#include <linux/hash.h>
#include <linux/list_sort.h>
#include <linux/sort.h>
#include <linux/wait_bit.h>

#include "base/device.h"
#include "base/mode.h"
#include "base/slab.h"
#include "meta/cache.h"
#include "meta/condense.h"
#include "meta/schedule.h"

/*
 * With no free memory, the reserve must outnumber the pages that can be held at once: a path and a
 * cursor for each worker, the parents of the pages that are being freed, and STARVED_DIRTY_LIMIT.
 * Writes in flight hold leaves too, but none starts to while less than LOW_RESERVE is left.
 */
#define RESERVED_PAGES		768
#define LOW_RESERVE		256
#define STARVED_DIRTY_LIMIT	64UL
#define LOADING			1

static const struct dd_element_kind page_kind = { DD_SLAB_PAGE, offsetof(struct dd_page, data) };

int dd_cache_init(struct dd_cache *cache)
{
	unsigned int i, worth;

	for (i = 0; i < DD_CACHE_SHARDS; i++) {
		spin_lock_init(&cache->shards[i].lock);
		for (worth = 0; worth < DD_WORTHS; worth++)
			INIT_LIST_HEAD(&cache->shards[i].unused[worth]);
	}
	init_waitqueue_head(&cache->relieved);
	spin_lock_init(&cache->dirty_lock);
	for (i = 0; i < DD_DIRTY_LISTS; i++)
		INIT_LIST_HEAD(&cache->dirty[i]);
	cache->limit = RESERVED_PAGES;
	return mempool_init(&cache->pool, RESERVED_PAGES, dd_element_alloc, dd_element_free,
			    (void *)&page_kind);
}

static bool is_trunk(struct dd_page_id id)
{
	return id.level || id.kind == DD_KIND_DIRECTORY;
}

static void release(struct dd_cache *cache, struct dd_page *page)
{
	atomic_long_dec(&cache->pages);
	if (is_trunk(page->id))
		atomic_long_dec(&cache->trunk_pages);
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

/* Returns it as its only user. Taking the shards in turn approximates one LRU list. */
static struct dd_page *take_oldest(struct dd_cache *cache, enum dd_worth worth, unsigned int turn)
{
	struct dd_page *page = NULL;
	unsigned int i;

	for (i = 0; !page && i < DD_CACHE_SHARDS; i++) {
		struct dd_cache_shard *shard = &cache->shards[(turn + i) % DD_CACHE_SHARDS];

		if (list_empty(&shard->unused[worth]))
			continue;
		spin_lock(&shard->lock);
		page = list_first_entry_or_null(&shard->unused[worth], struct dd_page, lru);
		if (page) {
			list_del(&page->lru);
			page->users++;
		}
		spin_unlock(&shard->lock);
	}
	return page;
}

bool dd_page_detach(struct dd_meta *meta, struct dd_page *page)
{
	struct dd_cache_shard *shard = shard_of(&meta->cache, page->id);
	bool alone;

	spin_lock(&shard->lock);
	alone = page->users == 1;
	if (alone) {
		rb_erase(&page->node, &shard->pages);
		page->state = -ESTALE;
	}
	spin_unlock(&shard->lock);
	return alone;
}

/* The trunk goes last, for as long as it takes no more than half of the cache. */
static bool evict_one(struct dd_meta *meta)
{
	struct dd_cache *cache = &meta->cache;
	const bool bloated = atomic_long_read(&cache->trunk_pages) > READ_ONCE(cache->limit) / 2;
	const unsigned int turn = atomic_inc_return(&cache->next_victim);
	struct dd_page *page = take_oldest(cache, DD_SPENT, turn) ?:
			       take_oldest(cache, bloated ? DD_TRUNK : DD_ORDINARY, turn) ?:
			       take_oldest(cache, bloated ? DD_ORDINARY : DD_TRUNK, turn);

	if (!page)
		return false;
	if (mutex_trylock(&page->lock)) {
		dd_page_condense(meta, page, false);
		mutex_unlock(&page->lock);
	}
	dd_page_detach(meta, page);
	dd_page_put(meta, page);
	return true;
}

static void evict_down_to(struct dd_meta *meta, unsigned long pages)
{
	while (atomic_long_read(&meta->cache.pages) > pages && evict_one(meta))
		cond_resched();
}

void dd_cache_set_limit(struct dd_meta *meta, unsigned long pages)
{
	WRITE_ONCE(meta->cache.limit, pages);
	evict_down_to(meta, pages);
}

void dd_cache_evict_unused(struct dd_meta *meta)
{
	evict_down_to(meta, 0);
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

static struct dd_page *allocate(struct dd_meta *meta, bool may_wait)
{
	struct dd_cache *cache = &meta->cache;
	struct dd_page *page;

	evict_down_to(meta, READ_ONCE(cache->limit) - 1);
	page = allocate_fresh(cache);
	/* Waiting on the pool would not do: cached pages return to it only when evicted. */
	while (!page && may_wait) {
		page = mempool_alloc(&cache->pool, GFP_NOWAIT | __GFP_NOWARN);
		if (!page && !evict_one(meta)) {
			dd_commit_kick(meta);
			dd_chores_kick(meta, DD_CHORE_RELIEF);
			msleep(20);
		}
	}
	return page;
}

int dd_cache_afford_hold(struct dd_meta *meta, bool nowait)
{
	while (READ_ONCE(meta->cache.pool.curr_nr) < LOW_RESERVE && dd_is_writable(meta->base)) {
		if (nowait)
			return -EAGAIN;
		if (evict_one(meta))
			continue;
		dd_commit_kick(meta);
		dd_chores_kick(meta, DD_CHORE_RELIEF);
		msleep(20);
	}
	return 0;
}

static void prepare(struct dd_cache *cache, struct dd_page *page, struct dd_page_id id, u64 block)
{
	*page = (struct dd_page){
		.users = 1, .state = LOADING, .id = id, .block = block, .data = page->data,
	};
	INIT_LIST_HEAD(&page->in_commit);
	atomic_long_inc(&cache->pages);
	if (is_trunk(id))
		atomic_long_inc(&cache->trunk_pages);

	/* Each mutex_init() makes a lock class of its own. */
	if (id.kind == DD_KIND_MAP) {
		mutex_init(&page->lock);
		INIT_LIST_HEAD(&page->map.drops);
		INIT_LIST_HEAD(&page->map.empty);
	} else if (id.kind == DD_KIND_DIRECTORY) {
		mutex_init(&page->lock);
		INIT_LIST_HEAD(&page->dir.active);
		seqcount_init(&page->dir.trust);
	} else {
		mutex_init(&page->lock);
	}
}

static struct dd_page *use(struct rb_node *node)
{
	struct dd_page *page = rb_entry_safe(node, struct dd_page, node);

	if (page && !page->users++)
		list_del(&page->lru);
	if (page)
		WRITE_ONCE(page->spent, false);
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

static enum dd_worth worth_of(const struct dd_page *page)
{
	if (is_trunk(page->id))
		return DD_TRUNK;
	return READ_ONCE(page->spent) ? DD_SPENT : DD_ORDINARY;
}

void dd_page_put(struct dd_meta *meta, struct dd_page *page)
{
	struct dd_cache_shard *shard;
	bool dead = false;

	if (!page)
		return;
	shard = shard_of(&meta->cache, page->id);
	spin_lock(&shard->lock);
	if (!--page->users) {
		dead = page->state < 0;
		if (!dead)
			list_add_tail(&page->lru, &shard->unused[worth_of(page)]);
	}
	spin_unlock(&shard->lock);
	if (dead)
		release(&meta->cache, page);
}

static int state_of(struct dd_page *page)
{
	/* Pairs with the release in end_loading(): a ready page's data is visible. */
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

/* Enters a new page as loading. Returns NULL, or else the page that got there first. */
static struct dd_page *enter(struct dd_meta *meta, struct dd_page *page, struct dd_page_id id,
			     u64 block)
{
	struct dd_cache_shard *shard = shard_of(&meta->cache, id);
	struct dd_page *rival;

	prepare(&meta->cache, page, id, block);
	spin_lock(&shard->lock);
	rival = use(rb_find_add(&page->node, &shard->pages, compare_pages));
	spin_unlock(&shard->lock);
	if (rival)
		release(&meta->cache, page);
	return rival;
}

static void end_loading(struct dd_meta *meta, struct dd_page *page, int err)
{
	struct dd_cache_shard *shard = shard_of(&meta->cache, page->id);

	spin_lock(&shard->lock);
	if (err)
		rb_erase(&page->node, &shard->pages);
	smp_store_release(&page->state, err); /* see state_of() */
	spin_unlock(&shard->lock);
	smp_mb(); /* wake_up_var() looks for waiters without a lock */
	wake_up_var(page);
}

struct dd_page *dd_page_get(struct dd_meta *meta, struct dd_page_id id, u64 block,
			    dd_fill_fn *fill, void *context)
{
	might_sleep();
	for (;;) {
		struct dd_page *page = find(&meta->cache, id), *own = NULL;
		int err;

		if (!page) {
			own = allocate(meta, true);
			page = enter(meta, own, id, block);
		}
		if (page) {
			own = NULL;
			wait_var_event(page, state_of(page) != LOADING);
		} else {
			page = own;
			end_loading(meta, page, fill(meta, page, context));
		}
		err = page->state;
		if (!err)
			return page;
		dd_page_put(meta, page);
		if (own || err != -ESTALE)
			return ERR_PTR(err);
	}
}

static const char *fault_of(struct dd_meta *meta, const void *data, u64 block, struct dd_page_id id)
{
	if (dd_page_bad_sectors(data, meta->base->seed, block, id))
		return "A sector has a bad checksum";
	return id.kind == DD_KIND_MAP ? dd_map_page_fault(&meta->base->geo, id, data) : NULL;
}

int dd_page_check(struct dd_meta *meta, const void *data, u64 block, struct dd_page_id id)
{
	const char *fault = fault_of(meta, data, block, id);

	return fault ? dd_damaged(meta->base, block, fault) : 0;
}

int dd_page_read(struct dd_meta *meta, struct dd_page *page)
{
	dd_count(meta->base, DD_STAT_METADATA_READS, 1);
	if (dd_device_block(meta->base->metadata, REQ_OP_READ | REQ_META, page->block, page->data)) {
		DMERR_LIMIT("%s: cannot read metadata block %llu of %pg", meta->base->name,
			    page->block, meta->base->metadata);
		return -EIO;
	}
	/* Fingerprints are only hints, and their reader knows whether they may be unsound. */
	if (page->id.kind == DD_KIND_FINGERPRINTS)
		return 0;
	return dd_page_check(meta, page->data, page->block, page->id);
}

unsigned int dd_fetch_limit(struct dd_meta *meta)
{
	return clamp_t(unsigned long, READ_ONCE(meta->cache.limit) / 16, 1, DD_FETCH_PAGES);
}

struct dd_page *dd_fetch_add(struct dd_meta *meta, struct dd_fetch *fetch, struct dd_page_id id)
{
	struct dd_page *rival = find(&meta->cache, id), *page = NULL;

	if (!rival && fetch->count < DD_FETCH_PAGES)
		page = allocate(meta, false);
	if (page)
		rival = enter(meta, page, id, 0);
	dd_page_put(meta, rival);
	if (rival || !page)
		return NULL;
	fetch->pages[fetch->count++] = page;
	return page;
}

static int lower_block(const void *a, const void *b)
{
	const u64 first = (*(struct dd_page * const *)a)->block;
	const u64 second = (*(struct dd_page * const *)b)->block;

	return (first > second) - (first < second);
}

void dd_fetch_run(struct dd_meta *meta, struct dd_fetch *fetch)
{
	struct dd_batch batch;
	struct blk_plug plug;
	unsigned int i;
	int err;

	if (!fetch->count)
		return;
	sort(fetch->pages, fetch->count, sizeof(*fetch->pages), lower_block, NULL);
	dd_batch_init(&batch, meta->base, meta->base->metadata, REQ_OP_READ | REQ_META);
	blk_start_plug(&plug);
	for (i = 0; i < fetch->count; i++) {
		if (!fetch->pages[i]->block)
			continue;
		dd_batch_add(&batch, fetch->pages[i]->block, fetch->pages[i]->data, fetch->count - i);
		dd_count(meta->base, DD_STAT_METADATA_READS, 1);
	}
	err = dd_batch_wait(&batch);
	blk_finish_plug(&plug);

	for (i = 0; i < fetch->count; i++) {
		struct dd_page *page = fetch->pages[i];
		const bool sound = !err && page->block &&
				   !fault_of(meta, page->data, page->block, page->id);

		end_loading(meta, page, sound ? 0 : -ESTALE);
	}
}

void dd_fetch_end(struct dd_meta *meta, struct dd_fetch *fetch)
{
	while (fetch->count) {
		struct dd_page *page = fetch->pages[--fetch->count];

		if (!data_race(page->is_dirty))
			dd_page_spend(page);
		dd_page_put(meta, page);
	}
}

void dd_fetch_keep(struct dd_meta *meta, struct dd_fetch *fetch)
{
	while (fetch->count)
		dd_page_put(meta, fetch->pages[--fetch->count]);
}

void dd_page_dirty(struct dd_meta *meta, struct dd_page *page, enum dd_dirty_list list)
{
	struct dd_cache *cache = &meta->cache;

	lockdep_assert_held(&page->lock);
	if (page->is_dirty)
		return;
	dd_page_changes(meta, page);
	page->is_dirty = true;
	dd_page_hold(meta, page);
	atomic_long_inc(&cache->dirty_pages);
	if (list == DD_DIRTY_TABLES)
		atomic_long_inc(&cache->dirty_tables);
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
	spin_lock(&meta->cache.dirty_lock);
	list_splice_tail_init(&meta->cache.dirty[list], pages);
	spin_unlock(&meta->cache.dirty_lock);
	if (list != DD_DIRTY_FRESH)
		list_sort(NULL, pages, by_block);
}

void dd_dirty_take_oldest(struct dd_meta *meta, enum dd_dirty_list list, unsigned int most,
			  struct list_head *pages)
{
	struct list_head *dirty = &meta->cache.dirty[list];

	spin_lock(&meta->cache.dirty_lock);
	while (most-- && !list_empty(dirty))
		list_move_tail(dirty->next, pages);
	spin_unlock(&meta->cache.dirty_lock);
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
	WRITE_ONCE(page->in_writing, true);
	page->is_dirty = false;
	list_del(&page->dirty);
	list_add_tail(&page->in_commit, copied);
}

void dd_dirty_release(struct dd_meta *meta, struct list_head *copied)
{
	struct dd_page *page, *next;

	list_for_each_entry_safe(page, next, copied, in_commit) {
		list_del_init(&page->in_commit);
		smp_store_release(&page->in_writing, false); /* see dd_page_is_durable() */
		atomic_long_dec(&meta->cache.dirty_pages);
		if (page->id.kind == DD_KIND_COUNTS || page->id.kind == DD_KIND_FINGERPRINTS)
			atomic_long_dec(&meta->cache.dirty_tables);
		/* Reads and overwrites need the map and the counts, and seldom a fingerprint. */
		if (page->id.kind == DD_KIND_FINGERPRINTS)
			dd_page_spend(page);
		dd_page_put(meta, page);
	}
	wake_up_all(&meta->cache.relieved);
}
