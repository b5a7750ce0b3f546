/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The digests of recently written blocks, in bounded memory, found by digest and by block.
 *
 * An entry is the proof of a block's content: it is added only by the holder of the block's range
 * lock once the write has succeeded, and removed, under the block's count lock, before the block
 * is overwritten or freed. All calls may sleep, but never for I/O or memory.
 */
#ifndef DD_INDEX_H
#define DD_INDEX_H

#include <linux/percpu-rwsem.h>
#include <linux/siphash.h>

#include <dm-dedup/format.h>

#define DD_INDEX_SHARDS 16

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
	spinlock_t digest_lock;		/* guards the entries, by_digest and the LRU list */
	u32 used;			/* entries are kept dense: 1 to used */
	u32 limit;
	u32 newest;
	u32 oldest;
	struct dd_index_tables tables;
	spinlock_t block_lock ____cacheline_aligned_in_smp;	/* guards by_block and its chains */
} ____cacheline_aligned_in_smp;

struct dd_index {
	struct percpu_rw_semaphore tables_lock;	/* written only to replace the tables */
	siphash_key_t key;			/* so that chosen data cannot lengthen a chain */
	u32 capacity;				/* entries that a shard's tables can serve */
	u32 buckets;
	struct dd_index_shard shards[DD_INDEX_SHARDS];
};

int dd_index_init(struct dd_index *index);
void dd_index_destroy(struct dd_index *index);

/* The caller serialises these two. The first sizes the tables for the largest budget to come. */
int dd_index_resize(struct dd_index *index, u64 bytes);
void dd_index_set_budget(struct dd_index *index, u64 bytes);

/* Returns a block that had this digest a moment ago, or 0. */
u64 dd_index_find(struct dd_index *index, const u8 *digest);
bool dd_index_confirms(struct dd_index *index, u64 block, const u8 *digest);
/* The block must have no entry. One with the same digest is replaced. */
void dd_index_add(struct dd_index *index, u64 block, const u8 *digest);
void dd_index_forget(struct dd_index *index, u64 block);
u64 dd_index_entries(struct dd_index *index);

#endif
