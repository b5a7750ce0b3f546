/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The digests of recently written blocks, in bounded memory, found by digest and by block.
 *
 * An entry is the proof of a block's content: it is added only by a request that has written or
 * compared the block and still keeps other writers off it, and is removed, under the block's count
 * lock, before the block is overwritten or freed. All calls may sleep, but never for I/O or memory.
 */
#ifndef DD_INDEX_H
#define DD_INDEX_H

#include <linux/percpu-rwsem.h>
#include <linux/siphash.h>

#include "lookup/range.h"

#define DD_INDEX_SHARDS		16
/* Entries are on one LRU list for each stream, or on one for all. */
#define DD_INDEX_SHARED_LIST	DD_STREAMS
#define DD_INDEX_LISTS		(DD_STREAMS + 1)

/* Entries are numbered, not pointed to, to keep them small. */
struct dd_index_tables {
	struct dd_index_entry **chunks;
	u32 *by_digest;
	u32 *by_block;
};

/*
 * A shard stores the entries whose digests hash to it, and chains those whose blocks do, wherever
 * they are stored. Take a digest lock before a block lock.
 */
struct dd_index_shard {
	spinlock_t digest_lock;		/* guards the entries, by_digest and the lists */
	u32 used;			/* entries are kept dense: 1 to used */
	u32 limit;
	u32 newest[DD_INDEX_LISTS];
	u32 oldest[DD_INDEX_LISTS];
	u32 length[DD_INDEX_LISTS];
	u8 victim;			/* the list that loses the next entries */
	u8 victim_turns;
	struct dd_index_tables tables;
	spinlock_t block_lock ____cacheline_aligned_in_smp;	/* guards by_block and its chains */
} ____cacheline_aligned_in_smp;

struct dd_index {
	struct percpu_rw_semaphore tables_lock;	/* written only to replace the tables */
	siphash_key_t key;			/* so that chosen data cannot lengthen a chain */
	u32 capacity;				/* entries that a shard's tables can serve */
	u32 buckets;
	u32 weights[DD_INDEX_LISTS];		/* lists get room in proportion */
	struct dd_index_shard shards[DD_INDEX_SHARDS];
};

int dd_index_init(struct dd_index *index);
void dd_index_destroy(struct dd_index *index);

/* The caller serialises these two. The first sizes the tables for the largest budget to come. */
int dd_index_resize(struct dd_index *index, u64 bytes);
void dd_index_set_budget(struct dd_index *index, u64 bytes);

u64 dd_index_entries_in(u64 bytes);
void dd_index_set_weight(struct dd_index *index, unsigned int list, u32 weight);

/*
 * Returns a block that had this digest a moment ago, or 0. Its entry moves to @list. A digest says
 * what was written and not what the device still holds, so after an hour the entry is *@aged.
 */
u64 dd_index_find(struct dd_index *index, const u8 *digest, unsigned int list, bool *aged);
bool dd_index_confirms(struct dd_index *index, u64 block, const u8 *digest);
/* An entry with the same digest is replaced. */
void dd_index_add(struct dd_index *index, u64 block, const u8 *digest, unsigned int list);
void dd_index_forget(struct dd_index *index, u64 block);
u64 dd_index_entries(struct dd_index *index);
u64 dd_index_list_entries(struct dd_index *index, unsigned int list);

#endif
