// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"

/* Charged to each request, which bounds them too. */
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
	spin_lock_init(&pool->spare_lock);
	INIT_LIST_HEAD(&pool->spare);
	pool->handy = alloc_percpu(struct dd_handy);
	if (!pool->handy)
		return -ENOMEM;
	return mempool_init(&pool->reserve, reserved, dd_element_alloc, dd_element_free, &pool->kind);
}

static void free_all(struct dd_pool *pool, struct list_head *buffers)
{
	struct dd_buffer *buffer, *next;

	list_for_each_entry_safe(buffer, next, buffers, node)
		mempool_free(buffer, &pool->reserve);
	INIT_LIST_HEAD(buffers);
}

void dd_pool_destroy(struct dd_pool *pool)
{
	unsigned int cpu;

	if (!pool->handy)
		return;
	for_each_possible_cpu(cpu) {
		struct dd_handy *handy = per_cpu_ptr(pool->handy, cpu);

		while (handy->count)
			mempool_free(handy->buffers[--handy->count], &pool->reserve);
	}
	free_percpu(pool->handy);
	free_all(pool, &pool->spare);
	mempool_exit(&pool->reserve);
}

/* Returns how many it has taken, as does the next. */
static unsigned int take_handy(struct dd_pool *pool, unsigned int count, struct list_head *buffers)
{
	struct dd_handy *handy;
	unsigned long flags;
	unsigned int taken;

	local_irq_save(flags);
	handy = this_cpu_ptr(pool->handy);
	for (taken = 0; taken < count && handy->count; taken++)
		list_add_tail(&handy->buffers[--handy->count]->node, buffers);
	local_irq_restore(flags);
	return taken;
}

static unsigned int take_spare(struct dd_pool *pool, unsigned int count, struct list_head *buffers)
{
	unsigned long flags;
	unsigned int taken;

	if (count <= DD_HANDY_BUFFERS)
		return take_handy(pool, count, buffers);
	if (!READ_ONCE(pool->spare_count))
		return 0;
	spin_lock_irqsave(&pool->spare_lock, flags);
	taken = min(count, pool->spare_count);
	if (taken == pool->spare_count) {
		list_splice_init(&pool->spare, buffers);
	} else {
		struct list_head *last = &pool->spare;

		for (count = 0; count < taken; count++)
			last = last->next;
		list_cut_position(buffers, &pool->spare, last);
	}
	WRITE_ONCE(pool->spare_count, pool->spare_count - taken);
	spin_unlock_irqrestore(&pool->spare_lock, flags);
	return taken;
}

static bool alloc_all(struct dd_pool *pool, unsigned int count, struct list_head *buffers,
		      gfp_t gfp)
{
	struct dd_buffer *buffer;

	for (count -= take_spare(pool, count, buffers); count; count--) {
		buffer = mempool_alloc(&pool->reserve, gfp);
		if (!buffer) {
			free_all(pool, buffers);
			return false;
		}
		list_add_tail(&buffer->node, buffers);
	}
	list_for_each_entry(buffer, buffers, node)
		memset((void *)buffer + NOTES, 0, pool->size - NOTES);
	return true;
}

bool dd_pool_try(struct dd_pool *pool, unsigned int count, struct list_head *buffers)
{
	return !mutex_is_locked(&pool->reserve_lock) &&
	       alloc_all(pool, count, buffers, GFP_NOWAIT | __GFP_NOWARN);
}

void dd_pool_take(struct dd_pool *pool, unsigned int count, struct list_head *buffers)
{
	might_sleep();
	if (dd_pool_try(pool, count, buffers))
		return;
	/* Two requests that each held part of the reserve would wait for each other. */
	mutex_lock(&pool->reserve_lock);
	alloc_all(pool, count, buffers, GFP_NOIO);
	mutex_unlock(&pool->reserve_lock);
}

static void keep(struct dd_pool *pool, unsigned int count, struct list_head *buffers)
{
	struct dd_buffer *buffer;
	struct dd_handy *handy;
	unsigned long flags;

	if (count > DD_HANDY_BUFFERS) {
		spin_lock_irqsave(&pool->spare_lock, flags);
		if (pool->spare_count + count <= pool->reserve.min_nr) {
			list_splice_init(buffers, &pool->spare);
			WRITE_ONCE(pool->spare_count, pool->spare_count + count);
		}
		spin_unlock_irqrestore(&pool->spare_lock, flags);
		return;
	}
	local_irq_save(flags);
	handy = this_cpu_ptr(pool->handy);
	if (handy->count + count <= DD_HANDY_BUFFERS) {
		list_for_each_entry(buffer, buffers, node)
			handy->buffers[handy->count++] = buffer;
		INIT_LIST_HEAD(buffers);
	}
	local_irq_restore(flags);
}

void dd_pool_return(struct dd_pool *pool, unsigned int count, struct list_head *buffers)
{
	/* The reserve comes first. */
	if (READ_ONCE(pool->reserve.curr_nr) == pool->reserve.min_nr)
		keep(pool, count, buffers);
	free_all(pool, buffers);
}

static bool try_charge(struct dd_pool *pool, int cost)
{
	int left = atomic_read(&pool->allowance);

	while (left >= cost)
		if (atomic_try_cmpxchg(&pool->allowance, &left, left - cost))
			return true;
	return false;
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
	dd_pool_take(pool, count, buffers);
}

void dd_pool_put(struct dd_pool *pool, struct list_head *buffers)
{
	const struct list_head *node;
	unsigned int count = 0;

	list_for_each(node, buffers)
		count++;
	dd_pool_return(pool, count, buffers);
	atomic_add(count + REQUEST_COST, &pool->allowance);
	if (wq_has_sleeper(&pool->wait))
		wake_up(&pool->wait);
}
