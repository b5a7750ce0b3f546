// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hash.h>
#include <linux/rhashtable.h>
#include <linux/sched.h>

#include "base/slab.h"
#include "base/summary.h"

#define GFP_SUMMARY	(GFP_NOWAIT | __GFP_NOWARN | __GFP_NOMEMALLOC)
/* Steps of the clock's hand that one addition may take. */
#define MAX_STEPS	(4 * DD_SUMMARY_SHARDS)

static const struct rhashtable_params by_number = {
	.head_offset = offsetof(struct dd_shelf, node),
	.key_offset = offsetof(struct dd_shelf, number),
	.key_len = sizeof(u64),
	.automatic_shrinking = true,
};

struct blob {
	struct rcu_head rcu;
	unsigned long bytes[];
};

static struct blob *blob_of(void *summary)
{
	return summary && !xa_is_value(summary) ? summary - offsetof(struct blob, bytes) : NULL;
}

static long cost_of(void *summary)
{
	return blob_of(summary) ? ksize(blob_of(summary)) : 0;
}

void *dd_summary_alloc(size_t size)
{
	struct blob *blob = kmalloc(sizeof(*blob) + size, GFP_SUMMARY);

	return blob ? blob->bytes : NULL;
}

static struct dd_shelf *shelf_for(struct dd_summaries *summaries, u64 key)
{
	const u64 number = key / DD_SHELF_SLOTS;

	return rhashtable_lookup(&summaries->shelves, &number, by_number);
}

static struct dd_summary_shard *shard_for(struct dd_summaries *summaries, u64 key)
{
	return &summaries->shards[hash_64(key / DD_SHELF_SLOTS, ilog2(DD_SUMMARY_SHARDS))];
}

const void *dd_summary_find(struct dd_summaries *summaries, u64 key)
{
	struct dd_shelf *shelf = shelf_for(summaries, key);
	const void *summary = shelf ? rcu_dereference(shelf->slots[key % DD_SHELF_SLOTS]) : NULL;

	if (summary && !test_bit(key % DD_SHELF_SLOTS, shelf->found))
		set_bit(key % DD_SHELF_SLOTS, shelf->found);
	return summary;
}

bool dd_summary_exists(struct dd_summaries *summaries, u64 key)
{
	struct dd_shelf *shelf;
	bool exists;

	rcu_read_lock();
	shelf = shelf_for(summaries, key);
	exists = shelf && rcu_access_pointer(shelf->slots[key % DD_SHELF_SLOTS]);
	rcu_read_unlock();
	return exists;
}

unsigned int dd_summary_ghost_hit(struct dd_summaries *summaries, u64 key)
{
	struct dd_recent *ghosts = &summaries->ghosts;

	return dd_recent_samples(ghosts, key) && dd_recent_remove(ghosts, key) ? 1U << ghosts->level : 0;
}

/* From here on, a shelf is changed under its shard's lock. */
static void *summary_at(struct dd_shelf *shelf, unsigned int slot)
{
	return rcu_dereference_protected(shelf->slots[slot], true);
}

static void clear_slot(struct dd_summaries *summaries, struct dd_shelf *shelf, unsigned int slot)
{
	void *summary = summary_at(shelf, slot);
	struct blob *blob = blob_of(summary);

	if (!summary)
		return;
	RCU_INIT_POINTER(shelf->slots[slot], NULL);
	shelf->count--;
	if (blob) {
		atomic_long_sub(cost_of(summary), &summaries->bytes);
		kfree_rcu(blob, rcu);
	}
}

static void free_shelf(struct rcu_head *rcu)
{
	kmem_cache_free(dd_slabs[DD_SLAB_SHELF], container_of(rcu, struct dd_shelf, rcu));
}

static void remove_if_bare(struct dd_summaries *summaries, struct dd_shelf *shelf)
{
	if (shelf->count)
		return;
	rhashtable_remove_fast(&summaries->shelves, &shelf->node, by_number);
	list_del(&shelf->clock);
	atomic_long_sub(sizeof(*shelf), &summaries->bytes);
	call_rcu(&shelf->rcu, free_shelf);
}

/* A number takes no memory of its own, so it stays for as long as its shelf does. */
static void evict_unused(struct dd_summaries *summaries, struct dd_shelf *shelf)
{
	const bool in_use = !bitmap_empty(shelf->found, DD_SHELF_SLOTS);
	unsigned int slot;

	for (slot = 0; slot < DD_SHELF_SLOTS; slot++) {
		const u64 key = shelf->number * DD_SHELF_SLOTS + slot;
		void *summary = summary_at(shelf, slot);

		if (test_and_clear_bit(slot, shelf->found) || !summary ||
		    (in_use && xa_is_value(summary)))
			continue;
		clear_slot(summaries, shelf, slot);
		if (dd_recent_samples(&summaries->ghosts, key))
			dd_recent_add(&summaries->ghosts, key);
	}
	remove_if_bare(summaries, shelf);
}

static void step_clock(struct dd_summaries *summaries)
{
	const unsigned int turn = atomic_inc_return(&summaries->next_victim);
	struct dd_summary_shard *shard = &summaries->shards[turn % DD_SUMMARY_SHARDS];
	struct dd_shelf *shelf;

	spin_lock(&shard->lock);
	shelf = list_first_entry_or_null(&shard->clock, struct dd_shelf, clock);
	if (shelf) {
		list_move_tail(&shelf->clock, &shard->clock);
		evict_unused(summaries, shelf);
	}
	spin_unlock(&shard->lock);
}

static bool has_room(struct dd_summaries *summaries, long bytes)
{
	return atomic_long_read(&summaries->bytes) + bytes <= READ_ONCE(summaries->limit);
}

static struct dd_shelf *add_shelf(struct dd_summaries *summaries, u64 key)
{
	struct dd_shelf *shelf = kmem_cache_zalloc(dd_slabs[DD_SLAB_SHELF], GFP_SUMMARY);

	if (!shelf)
		return NULL;
	shelf->number = key / DD_SHELF_SLOTS;
	if (rhashtable_insert_fast(&summaries->shelves, &shelf->node, by_number)) {
		kmem_cache_free(dd_slabs[DD_SLAB_SHELF], shelf);
		return NULL;
	}
	list_add_tail(&shelf->clock, &shard_for(summaries, key)->clock);
	atomic_long_add(sizeof(*shelf), &summaries->bytes);
	return shelf;
}

static bool shelve(struct dd_summaries *summaries, u64 key, void *summary, bool wanted)
{
	struct dd_summary_shard *shard = shard_for(summaries, key);
	const unsigned int slot = key % DD_SHELF_SLOTS;
	struct dd_shelf *shelf;

	rcu_read_lock();
	spin_lock(&shard->lock);
	shelf = shelf_for(summaries, key) ?: add_shelf(summaries, key);
	if (shelf) {
		clear_slot(summaries, shelf, slot);
		atomic_long_add(cost_of(summary), &summaries->bytes);
		assign_bit(slot, shelf->found, wanted);
		rcu_assign_pointer(shelf->slots[slot], summary);
		shelf->count++;
	}
	spin_unlock(&shard->lock);
	rcu_read_unlock();
	return shelf;
}

bool dd_summary_add(struct dd_summaries *summaries, u64 key, void *summary, bool wanted)
{
	const long cost = cost_of(summary) + sizeof(struct dd_shelf);
	unsigned int steps;

	for (steps = 0; wanted && steps < MAX_STEPS && !has_room(summaries, cost); steps++)
		step_clock(summaries);
	if (has_room(summaries, cost) && shelve(summaries, key, summary, wanted))
		return true;
	kfree(blob_of(summary));
	return false;
}

void dd_summary_remove(struct dd_summaries *summaries, u64 key)
{
	struct dd_summary_shard *shard = shard_for(summaries, key);
	struct dd_shelf *shelf;

	if (!dd_summary_exists(summaries, key))
		return;
	rcu_read_lock();
	spin_lock(&shard->lock);
	shelf = shelf_for(summaries, key);
	if (shelf) {
		clear_slot(summaries, shelf, key % DD_SHELF_SLOTS);
		remove_if_bare(summaries, shelf);
	}
	spin_unlock(&shard->lock);
	rcu_read_unlock();
}

void dd_summaries_set_limit(struct dd_summaries *summaries, u64 bytes)
{
	WRITE_ONCE(summaries->limit, bytes);
	while (!has_room(summaries, 0)) {
		step_clock(summaries);
		cond_resched();
	}
}

void dd_summaries_set_reach(struct dd_summaries *summaries, u64 keys)
{
	struct dd_recent ghosts;

	dd_recent_init(&ghosts, summaries->ghost_tags, sizeof(summaries->ghost_tags), keys);
	WRITE_ONCE(summaries->ghosts.level, ghosts.level);
}

int dd_summaries_init(struct dd_summaries *summaries)
{
	unsigned int i;

	for (i = 0; i < DD_SUMMARY_SHARDS; i++) {
		spin_lock_init(&summaries->shards[i].lock);
		INIT_LIST_HEAD(&summaries->shards[i].clock);
	}
	dd_recent_init(&summaries->ghosts, summaries->ghost_tags, sizeof(summaries->ghost_tags), 0);
	summaries->has_table = !rhashtable_init(&summaries->shelves, &by_number);
	return summaries->has_table ? 0 : -ENOMEM;
}

static void destroy_shelf(void *object, void *unused)
{
	struct dd_shelf *shelf = object;
	unsigned int slot;

	for (slot = 0; slot < DD_SHELF_SLOTS; slot++)
		kfree(blob_of(summary_at(shelf, slot)));
	free_shelf(&shelf->rcu);
}

void dd_summaries_destroy(struct dd_summaries *summaries)
{
	if (summaries->has_table)
		rhashtable_free_and_destroy(&summaries->shelves, destroy_shelf, NULL);
}
