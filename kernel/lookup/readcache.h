/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Copies of data blocks, by physical block, so that sharers share them. Like an index entry, a
 * copy is made from private pages under a range lock, and is removed before its block is
 * overwritten or freed. Nothing here waits for I/O or memory.
 */
#ifndef DD_READCACHE_H
#define DD_READCACHE_H

#include <linux/rbtree.h>
#include <linux/spinlock.h>

#include "lookup/state.h"

struct bio;

struct dd_copy {
	struct rb_node node;
	struct list_head lru;
	u64 block;
	void *data;
};

void dd_read_cache_init(struct dd_read_cache *cache);
void dd_read_cache_set_budget(struct dd_lookup *lookup, u64 bytes);
void dd_read_cache_forget(struct dd_lookup *lookup, dd_physical_t block);
/* For a block's writer, as with an index entry: a copy of it is about to be compared with it. */
void dd_read_cache_offer(struct dd_lookup *lookup, dd_physical_t block, const void *data);
/* Whether the block is cached with this content. */
bool dd_read_cache_equals(struct dd_lookup *lookup, dd_physical_t block, const void *data);

/* These are about a bio whose data lies on the data device from @sector on. */

/* Returns false, having perhaps filled part of the bio, unless all its blocks are cached. */
bool dd_read_cache_serve(struct dd_lookup *lookup, struct bio *bio, sector_t sector);
/* After a miss: if the blocks are worth keeping, lists empty copies for the caller to read into. */
bool dd_read_cache_admit(struct dd_lookup *lookup, struct bio *bio, sector_t sector,
			 struct list_head *copies);
/* Takes those back. If the read succeeded, fills the bio from them and keeps them. */
void dd_read_cache_fill(struct dd_lookup *lookup, struct bio *bio, sector_t sector,
			struct list_head *copies);

#endif
