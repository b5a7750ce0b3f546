// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hash.h>

#include "base/device.h"
#include "base/slab.h"
#include "lookup/readcache.h"
#include "lookup/sketches.h"

#define MAX_FILLING	256
/* In credit, of which a hit earns as much, and a block that is missed again earns 1. */
#define FILL_PRICE	32
#define GFP_COPY	(GFP_NOWAIT | __GFP_NOWARN | __GFP_NOMEMALLOC)

void dd_read_cache_init(struct dd_read_cache *cache)
{
	unsigned int i;

	for (i = 0; i < DD_READ_CACHE_SHARDS; i++) {
		spin_lock_init(&cache->shards[i].lock);
		INIT_LIST_HEAD(&cache->shards[i].lru);
	}
}

static struct dd_read_cache_shard *copies_of(struct dd_read_cache *cache, u64 block)
{
	return &cache->shards[hash_64(block, ilog2(DD_READ_CACHE_SHARDS))];
}

static int compare_block(const void *key, const struct rb_node *node)
{
	const u64 a = *(const u64 *)key, b = rb_entry(node, struct dd_copy, node)->block;

	return (a > b) - (a < b);
}

static int compare_copies(struct rb_node *a, const struct rb_node *b)
{
	return compare_block(&rb_entry(a, struct dd_copy, node)->block, b);
}

static struct dd_copy *find_copy(struct dd_read_cache_shard *shard, u64 block)
{
	return rb_entry_safe(rb_find(&block, &shard->copies, compare_block), struct dd_copy, node);
}

static void free_copy(struct dd_copy *copy)
{
	dd_data_free(copy->data);
	kfree(copy);
}

static void remove_copy(struct dd_read_cache *cache, struct dd_read_cache_shard *shard,
			struct dd_copy *copy)
{
	rb_erase(&copy->node, &shard->copies);
	list_del(&copy->lru);
	atomic_long_dec(&cache->blocks);
	free_copy(copy);
}

/* Taking the shards in turn approximates one LRU list. */
static void trim(struct dd_lookup *lookup)
{
	struct dd_read_cache *cache = &lookup->read_cache;

	while (atomic_long_read(&cache->blocks) > READ_ONCE(cache->limit)) {
		const unsigned int turn = atomic_inc_return(&cache->next_victim);
		struct dd_read_cache_shard *shard = &cache->shards[turn % DD_READ_CACHE_SHARDS];
		struct dd_copy *copy;

		spin_lock(&shard->lock);
		copy = list_first_entry_or_null(&shard->lru, struct dd_copy, lru);
		if (copy) {
			dd_read_ghost_add(lookup, copy->block);
			remove_copy(cache, shard, copy);
		}
		spin_unlock(&shard->lock);
		cond_resched();
	}
}

void dd_read_cache_set_budget(struct dd_lookup *lookup, u64 bytes)
{
	WRITE_ONCE(lookup->read_cache.limit, div_u64(bytes, DD_BLOCK_SIZE + 64));
	trim(lookup);
}

void dd_read_cache_forget(struct dd_lookup *lookup, dd_physical_t block)
{
	struct dd_read_cache_shard *shard = copies_of(&lookup->read_cache, block.n);
	struct dd_copy *copy;

	/* Whoever made a copy of it has given up a range lock since. */
	if (!atomic_long_read(&lookup->read_cache.blocks))
		return;
	spin_lock(&shard->lock);
	copy = find_copy(shard, block.n);
	if (copy)
		remove_copy(&lookup->read_cache, shard, copy);
	spin_unlock(&shard->lock);
}

bool dd_read_cache_equals(struct dd_lookup *lookup, dd_physical_t block, const void *data)
{
	struct dd_read_cache_shard *shard = copies_of(&lookup->read_cache, block.n);
	struct dd_copy *copy;
	bool equal;

	spin_lock(&shard->lock);
	copy = find_copy(shard, block.n);
	equal = copy && !memcmp(copy->data, data, DD_BLOCK_SIZE);
	spin_unlock(&shard->lock);
	return equal;
}

/* Copies a block from @sector's place in it to the bio, as far as either goes. */
static void copy_to_bio(struct bio *bio, struct bvec_iter *iter, const void *data, sector_t *sector)
{
	const unsigned int offset = *sector % DD_BLOCK_SECTORS * DD_SECTOR_SIZE;

	dd_bio_fill(bio, iter, data + offset, min(iter->bi_size, DD_BLOCK_SIZE - offset));
	*sector = round_up(*sector + 1, (sector_t)DD_BLOCK_SECTORS);
}

/* With the shard locked. The savings are at most what it takes to replace the shard's copies. */
static void earn(struct dd_read_cache *cache, struct dd_read_cache_shard *shard, long credit)
{
	lockdep_assert_held(&shard->lock);
	shard->credit = min(shard->credit + credit,
			    FILL_PRICE * (READ_ONCE(cache->limit) / DD_READ_CACHE_SHARDS + 1));
}

bool dd_read_cache_serve(struct dd_lookup *lookup, struct bio *bio, sector_t sector)
{
	struct bvec_iter iter = bio->bi_iter;
	struct dd_copy *copy;

	if (!atomic_long_read(&lookup->read_cache.blocks))
		return false;
	do {
		const u64 block = sector / DD_BLOCK_SECTORS;
		struct dd_read_cache_shard *shard = copies_of(&lookup->read_cache, block);

		spin_lock(&shard->lock);
		copy = find_copy(shard, block);
		if (copy) {
			list_move_tail(&copy->lru, &shard->lru);
			copy_to_bio(bio, &iter, copy->data, &sector);
		}
		if (!iter.bi_size)
			earn(&lookup->read_cache, shard, FILL_PRICE);
		spin_unlock(&shard->lock);
	} while (copy && iter.bi_size);
	return copy;
}

static bool afford_fill(struct dd_read_cache *cache, u64 block)
{
	struct dd_read_cache_shard *shard = copies_of(cache, block);
	bool affordable;

	spin_lock(&shard->lock);
	earn(cache, shard, 1);
	affordable = shard->credit >= FILL_PRICE;
	if (affordable)
		shard->credit -= FILL_PRICE;
	spin_unlock(&shard->lock);
	return affordable;
}

/*
 * A full cache takes only what it has missed before, so data that is read once is never copied.
 * On flash a fill costs about what a hit saves. There that holds from the start, and a full cache
 * makes few more fills than hits, so a working set that does not fit is seldom copied.
 */
static bool is_worth_keeping(struct dd_lookup *lookup, u64 first, unsigned int count)
{
	struct dd_read_cache *cache = &lookup->read_cache;
	const long limit = READ_ONCE(cache->limit);
	const bool has_room = atomic_long_read(&cache->blocks) + count <= limit;
	const bool seeks = dd_seeks(lookup->base);

	if (has_room && seeks)
		return true;
	if (!dd_read_ghost_add(lookup, first))
		return false;
	if (has_room)
		return true;
	dd_count(lookup->base, DD_STAT_READ_GHOST_HITS, 1);
	return count <= limit && (seeks || afford_fill(cache, first));
}

static void free_copies(struct dd_read_cache *cache, struct list_head *copies)
{
	struct dd_copy *copy, *next;

	list_for_each_entry_safe(copy, next, copies, lru) {
		atomic_dec(&cache->filling);
		free_copy(copy);
	}
}

bool dd_read_cache_admit(struct dd_lookup *lookup, struct bio *bio, sector_t sector,
			 struct list_head *copies)
{
	const u64 end = DIV_ROUND_UP_ULL(sector + bio_sectors(bio), DD_BLOCK_SECTORS);
	struct dd_read_cache *cache = &lookup->read_cache;
	u64 block = sector / DD_BLOCK_SECTORS;

	if (!is_worth_keeping(lookup, block, end - block))
		return false;
	dd_read_ghost_remove(lookup, block);
	INIT_LIST_HEAD(copies);
	for (; block < end; block++) {
		struct dd_copy *copy = kzalloc(sizeof(*copy), GFP_COPY);

		if (!copy)
			break;
		list_add_tail(&copy->lru, copies);
		copy->block = block;
		if (atomic_inc_return(&cache->filling) <= MAX_FILLING)
			copy->data = dd_data_alloc(GFP_COPY);
		if (!copy->data)
			break;
	}
	if (block < end)
		free_copies(cache, copies);
	return block == end;
}

static void keep(struct dd_read_cache *cache, struct dd_copy *copy)
{
	struct dd_read_cache_shard *shard = copies_of(cache, copy->block);

	spin_lock(&shard->lock);
	if (rb_find_add(&copy->node, &shard->copies, compare_copies)) {
		free_copy(copy);
	} else {
		list_add_tail(&copy->lru, &shard->lru);
		atomic_long_inc(&cache->blocks);
	}
	spin_unlock(&shard->lock);
}

void dd_read_cache_offer(struct dd_lookup *lookup, dd_physical_t block, const void *data)
{
	struct dd_copy *copy = kmalloc(sizeof(*copy), GFP_COPY);

	if (!copy)
		return;
	copy->block = block.n;
	copy->data = dd_data_alloc(GFP_COPY);
	if (!copy->data) {
		kfree(copy);
		return;
	}
	memcpy(copy->data, data, DD_BLOCK_SIZE);
	keep(&lookup->read_cache, copy);
	trim(lookup);
}

void dd_read_cache_fill(struct dd_lookup *lookup, struct bio *bio, sector_t sector,
			struct list_head *copies)
{
	struct bvec_iter iter = bio->bi_iter;
	struct dd_copy *copy, *next;

	if (bio->bi_status) {
		free_copies(&lookup->read_cache, copies);
		return;
	}
	list_for_each_entry_safe(copy, next, copies, lru) {
		copy_to_bio(bio, &iter, copy->data, &sector);
		atomic_dec(&lookup->read_cache.filling);
		keep(&lookup->read_cache, copy);
	}
	trim(lookup);
}
