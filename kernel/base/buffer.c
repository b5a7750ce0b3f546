// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"

/* Charged to each request, which bounds them too: they hold map pages. */
#define REQUEST_COST	11
#define NOTES		offsetof(struct dd_buffer, source)

int dd_pool_init(struct dd_pool *pool, enum dd_slab slab, size_t size, unsigned int reserved,
		 unsigned int allowed)
{
	pool->kind = (struct dd_element_kind){ slab, offsetof(struct dd_buffer, data) };
	pool->size = size;
	atomic_set(&pool->allowance, allowed);
	mutex_init(&pool->queue_lock);
	mutex_init(&pool->reserve_lock);
	init_waitqueue_head(&pool->wait);
	return mempool_init(&pool->reserve, reserved, dd_element_alloc, dd_element_free, &pool->kind);
}

void dd_pool_destroy(struct dd_pool *pool)
{
	mempool_exit(&pool->reserve);
}

static bool try_charge(struct dd_pool *pool, int cost)
{
	int left = atomic_read(&pool->allowance);

	while (left >= cost)
		if (atomic_try_cmpxchg(&pool->allowance, &left, left - cost))
			return true;
	return false;
}

static void refund(struct dd_pool *pool, unsigned int count)
{
	atomic_add(count + REQUEST_COST, &pool->allowance);
	if (wq_has_sleeper(&pool->wait))
		wake_up(&pool->wait);
}

static unsigned int free_all(struct dd_pool *pool, struct list_head *buffers)
{
	struct dd_buffer *buffer, *next;
	unsigned int count = 0;

	list_for_each_entry_safe(buffer, next, buffers, node) {
		mempool_free(buffer, &pool->reserve);
		count++;
	}
	INIT_LIST_HEAD(buffers);
	return count;
}

static bool alloc_all(struct dd_pool *pool, unsigned int count, struct list_head *buffers,
		      gfp_t gfp)
{
	while (count--) {
		struct dd_buffer *buffer = mempool_alloc(&pool->reserve, gfp);

		if (!buffer) {
			free_all(pool, buffers);
			return false;
		}
		memset((void *)buffer + NOTES, 0, pool->size - NOTES);
		list_add_tail(&buffer->node, buffers);
	}
	return true;
}

void dd_pool_get(struct dd_pool *pool, unsigned int count, struct list_head *buffers)
{
	might_sleep();
	/* Small requests do not overtake a large one that waits. */
	if (mutex_is_locked(&pool->queue_lock) || !try_charge(pool, count + REQUEST_COST)) {
		mutex_lock(&pool->queue_lock);
		wait_event(pool->wait, try_charge(pool, count + REQUEST_COST));
		mutex_unlock(&pool->queue_lock);
	}
	if (alloc_all(pool, count, buffers, GFP_NOWAIT | __GFP_NOWARN))
		return;

	/* Two requests that each held part of the reserve would wait for each other. */
	mutex_lock(&pool->reserve_lock);
	alloc_all(pool, count, buffers, GFP_NOIO);
	mutex_unlock(&pool->reserve_lock);
}

bool dd_pool_try(struct dd_pool *pool, unsigned int count, struct list_head *buffers)
{
	if (mutex_is_locked(&pool->queue_lock) || !try_charge(pool, count + REQUEST_COST))
		return false;
	if (alloc_all(pool, count, buffers, GFP_NOWAIT | __GFP_NOWARN))
		return true;
	refund(pool, count);
	return false;
}

void dd_pool_put(struct dd_pool *pool, struct list_head *buffers)
{
	refund(pool, free_all(pool, buffers));
}
