// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hash.h>

#include <dm-dedup/format.h>

#include "request/lock.h"

void dd_locks_init(struct dd_locks *locks)
{
	unsigned int i;

	for (i = 0; i < DD_LOCK_SHARDS; i++) {
		spin_lock_init(&locks->shards[i].lock);
		INIT_LIST_HEAD(&locks->shards[i].parts);
	}
}

void dd_lock_prepare(struct dd_lock *lock, dd_logical_t first, unsigned int count, bool exclusive)
{
	const u64 end = first.n + count;

	lock->exclusive = exclusive;
	lock->entered = 0;
	lock->waiter = NULL;
	for (lock->count = 0; first.n < end; lock->count++) {
		struct dd_lock_part *part = &lock->parts[lock->count];

		part->lock = lock;
		part->first = first.n;
		part->end = min(end, round_up(first.n + 1, (u64)DD_MAP_SLOTS));
		first = dd_logical(part->end);
	}
}

void dd_lock_include(struct dd_lock *lock, dd_logical_t first, unsigned int count)
{
	const u64 end = first.n + count;
	struct dd_lock_part *parts = lock->parts;

	/* With two parts in one leaf, a request could queue between them and wait for the first. */
	if (dd_map_index(first.n, 0) == dd_map_index(parts[0].first, 0)) {
		parts[0].first = min(parts[0].first, first.n);
		parts[0].end = max(parts[0].end, end);
		return;
	}
	parts[lock->count++] = (struct dd_lock_part){ .lock = lock, .first = first.n, .end = end };
	if (first.n < parts[0].first)
		swap(parts[0], parts[1]);
}

static struct dd_lock_shard *shard_of(struct dd_locks *locks, const struct dd_lock_part *part)
{
	return &locks->shards[hash_64(dd_map_index(part->first, 0), ilog2(DD_LOCK_SHARDS))];
}

static bool conflict(const struct dd_lock_part *a, const struct dd_lock_part *b)
{
	return a->first < b->end && b->first < a->end && (a->lock->exclusive || b->lock->exclusive);
}

static bool must_wait(struct dd_lock_shard *shard, struct dd_lock_part *part)
{
	struct dd_lock_part *earlier = part;

	list_for_each_entry_continue_reverse(earlier, &shard->parts, node)
		if (conflict(earlier, part))
			return true;
	return false;
}

bool dd_lock_acquire(struct dd_locks *locks, struct dd_lock *lock)
{
	bool waiting = false;

	if (!lock->entered)
		lock->since = jiffies;
	/* Parts are entered in ascending order, so waits cannot form a cycle. */
	while (!waiting && lock->entered < lock->count) {
		struct dd_lock_part *part = &lock->parts[lock->entered++];
		struct dd_lock_shard *shard = shard_of(locks, part);
		unsigned long flags;

		spin_lock_irqsave(&shard->lock, flags);
		list_add_tail(&part->node, &shard->parts);
		shard->writers += lock->exclusive;
		waiting = shard->writers && must_wait(shard, part);
		part->waiting = waiting;
		shard->waiters += waiting;
		spin_unlock_irqrestore(&shard->lock, flags);
	}
	return !waiting;
}

void dd_lock_wait(struct dd_locks *locks, struct dd_lock *lock)
{
	might_sleep();
	DECLARE_COMPLETION_ONSTACK(granted);

	lock->waiter = &granted;
	while (!dd_lock_acquire(locks, lock))
		wait_for_completion(&granted);
	lock->waiter = NULL;
}

static void grant_after(struct dd_lock_shard *shard, const struct dd_lock_part *released)
{
	struct dd_lock_part *part;

	list_for_each_entry(part, &shard->parts, node) {
		if (!part->waiting || !conflict(part, released) || must_wait(shard, part))
			continue;
		part->waiting = false;
		shard->waiters--;
		if (part->lock->waiter)
			complete(part->lock->waiter);
		else
			queue_work(part->lock->queue, &part->lock->work);
	}
}

void dd_lock_release(struct dd_locks *locks, struct dd_lock *lock)
{
	while (lock->entered) {
		struct dd_lock_part *part = &lock->parts[--lock->entered];
		struct dd_lock_shard *shard = shard_of(locks, part);
		unsigned long flags;

		spin_lock_irqsave(&shard->lock, flags);
		list_del(&part->node);
		shard->writers -= lock->exclusive;
		if (shard->waiters)
			grant_after(shard, part);
		spin_unlock_irqrestore(&shard->lock, flags);
	}
}

long dd_locks_age(struct dd_locks *locks)
{
	struct dd_lock_shard *shard;
	struct dd_lock_part *part;
	long age = -1;

	for (shard = locks->shards; shard < locks->shards + DD_LOCK_SHARDS; shard++) {
		spin_lock_irq(&shard->lock);
		part = list_first_entry_or_null(&shard->parts, struct dd_lock_part, node);
		if (part)
			age = max_t(long, age, jiffies - part->lock->since);
		spin_unlock_irq(&shard->lock);
	}
	return age;
}
