// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

/* Charged to each request, which bounds them too: they hold map pages. */
#define REQUEST_COST 11

static const struct dd_buffered block_kind = { DD_SLAB_BLOCK, offsetof(struct dd_block, data) };

int dd_block_pool_init(struct dd_block_pool *pool, unsigned int reserved, unsigned int allowed)
{
	atomic_set(&pool->allowance, allowed);
	mutex_init(&pool->queue_lock);
	mutex_init(&pool->reserve_lock);
	init_waitqueue_head(&pool->wait);
	return mempool_init(&pool->reserve, reserved, dd_buffered_alloc, dd_buffered_free,
			    (void *)&block_kind);
}

void dd_block_pool_destroy(struct dd_block_pool *pool)
{
	mempool_exit(&pool->reserve);
}

static bool try_charge(struct dd_block_pool *pool, int cost)
{
	int left = atomic_read(&pool->allowance);

	while (left >= cost)
		if (atomic_try_cmpxchg(&pool->allowance, &left, left - cost))
			return true;
	return false;
}

static void refund(struct dd_block_pool *pool, unsigned int count)
{
	atomic_add(count + REQUEST_COST, &pool->allowance);
	if (wq_has_sleeper(&pool->wait))
		wake_up(&pool->wait);
}

static unsigned int free_all(struct dd_block_pool *pool, struct list_head *blocks)
{
	struct dd_block *block, *next;
	unsigned int count = 0;

	list_for_each_entry_safe(block, next, blocks, node) {
		mempool_free(block, &pool->reserve);
		count++;
	}
	INIT_LIST_HEAD(blocks);
	return count;
}

static bool alloc_all(struct dd_block_pool *pool, unsigned int count, struct list_head *blocks,
		      gfp_t gfp)
{
	while (count--) {
		struct dd_block *block = mempool_alloc(&pool->reserve, gfp);

		if (!block) {
			free_all(pool, blocks);
			return false;
		}
		memset(&block->plan, 0, sizeof(block->plan));
		list_add_tail(&block->node, blocks);
	}
	return true;
}

void dd_blocks_get(struct dd_block_pool *pool, unsigned int count, struct list_head *blocks)
{
	/* Small requests do not overtake a large one that waits. */
	if (mutex_is_locked(&pool->queue_lock) || !try_charge(pool, count + REQUEST_COST)) {
		mutex_lock(&pool->queue_lock);
		wait_event(pool->wait, try_charge(pool, count + REQUEST_COST));
		mutex_unlock(&pool->queue_lock);
	}
	if (alloc_all(pool, count, blocks, GFP_NOWAIT | __GFP_NOWARN))
		return;

	/* Two requests that each held part of the reserve would wait for each other. */
	mutex_lock(&pool->reserve_lock);
	alloc_all(pool, count, blocks, GFP_NOIO);
	mutex_unlock(&pool->reserve_lock);
}

bool dd_blocks_try(struct dd_block_pool *pool, unsigned int count, struct list_head *blocks)
{
	if (mutex_is_locked(&pool->queue_lock) || !try_charge(pool, count + REQUEST_COST))
		return false;
	if (alloc_all(pool, count, blocks, GFP_NOWAIT | __GFP_NOWARN))
		return true;
	refund(pool, count);
	return false;
}

void dd_blocks_put(struct dd_block_pool *pool, struct list_head *blocks)
{
	refund(pool, free_all(pool, blocks));
}
