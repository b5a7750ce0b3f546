/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What metadata pages mean, in far less memory than they take. A summary is a number, as
 * xa_mk_value() makes one, or bytes that never change. It is found under RCU, without writing to
 * anything shared, and may be evicted at any time. Nothing here sleeps.
 */
#ifndef DD_SUMMARY_H
#define DD_SUMMARY_H

#include <linux/rhashtable-types.h>
#include <linux/xarray.h>

#include <dm-dedup/sketch.h>

#define DD_SHELF_SLOTS		64
#define DD_SUMMARY_SHARDS	16
#define DD_SUMMARY_GHOSTS	16384

/* The summaries of neighbouring keys. */
struct dd_shelf {
	struct rhash_head node;
	u64 number;
	DECLARE_BITMAP(found, DD_SHELF_SLOTS);	/* since the clock's hand last passed */
	struct list_head clock;
	struct rcu_head rcu;
	unsigned int count;
	void __rcu *slots[DD_SHELF_SLOTS];
};

struct dd_summary_shard {
	spinlock_t lock;	/* guards changes to its shelves, and the list of them */
	struct list_head clock;
} ____cacheline_aligned_in_smp;

struct dd_summaries {
	struct rhashtable shelves;
	bool has_table;
	struct dd_summary_shard shards[DD_SUMMARY_SHARDS];
	atomic_long_t bytes;
	atomic_t next_victim;
	long limit;
	struct dd_recent ghosts;
	u32 ghost_tags[DD_SUMMARY_GHOSTS];
};

int dd_summaries_init(struct dd_summaries *summaries);
void dd_summaries_destroy(struct dd_summaries *summaries);
/* These two may sleep. Ghosts reach back over about so many @keys. */
void dd_summaries_set_limit(struct dd_summaries *summaries, u64 bytes);
void dd_summaries_set_reach(struct dd_summaries *summaries, u64 keys);

static inline bool dd_summaries_are_full(struct dd_summaries *summaries)
{
	const long limit = READ_ONCE(summaries->limit);

	return atomic_long_read(&summaries->bytes) > limit - limit / 8;
}

/* Under RCU. Returns NULL if there is none. */
const void *dd_summary_find(struct dd_summaries *summaries, u64 key);
/* This does not count as a use. */
bool dd_summary_exists(struct dd_summaries *summaries, u64 key);
/* After a miss: how many evicted summaries the key's ghost stands for, if it has one. */
unsigned int dd_summary_ghost_hit(struct dd_summaries *summaries, u64 key);

/* Returns bytes to fill and add, or NULL. */
void *dd_summary_alloc(size_t size);
/*
 * The caller serialises these two for each key. Adding takes over the summary, whether or not it
 * keeps it. Only one that is @wanted now takes the place of others.
 */
bool dd_summary_add(struct dd_summaries *summaries, u64 key, void *summary, bool wanted);
void dd_summary_remove(struct dd_summaries *summaries, u64 key);

#endif
