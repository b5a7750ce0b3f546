/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The digests of recently written blocks, in bounded memory, found by digest and by block.
 *
 * An entry is the proof of a block's content: it is added only by a request that has written or
 * compared the block and still keeps other writers off it, and is removed, under the block's count
 * lock, before the block is overwritten or freed. Only those that size it may sleep,
 * and adding is safe in interrupt context.
 *
 * Room that is left may hold hints: stored fingerprints, which prove nothing and are never removed
 * by block. They make way like any entry.
 */
#ifndef DD_INDEX_H
#define DD_INDEX_H

#include <linux/percpu-rwsem.h>
#include <linux/siphash.h>

#include "lookup/state.h"

int dd_index_init(struct dd_index *index);
void dd_index_destroy(struct dd_index *index);

/* The caller serialises these two. The first sizes the tables for the largest budget to come. */
int dd_index_resize(struct dd_index *index, u64 bytes);
void dd_index_set_budget(struct dd_index *index, u64 bytes);

u64 dd_index_entries_in(u64 bytes);
void dd_index_set_weight(struct dd_index *index, unsigned int list, u32 weight);

struct dd_match {
	bool is_hint;
	bool equal;	/* in the whole digest */
	bool recent;	/* a digest says what was written, and after an hour the device has to show it */
};

/* Returns a block whose digest had the same key a moment ago, or 0. Its entry moves to @list. */
dd_physical_t dd_index_find(struct dd_index *index, const u8 *digest, unsigned int list,
			    struct dd_match *match);
/* If the digest is only a key, the entry may have more. */
bool dd_index_confirms(struct dd_index *index, dd_physical_t block, const u8 *digest);
/* An entry with the same fingerprint is replaced. */
void dd_index_add(struct dd_index *index, dd_physical_t block, const u8 *digest, unsigned int list);
/* Returns false if the fingerprint is known, or if there is no room. */
bool dd_index_add_hint(struct dd_index *index, dd_physical_t block, u64 fingerprint, unsigned int list);
/* About how many more entries it takes before it evicts one. */
u64 dd_index_room(struct dd_index *index);
void dd_index_forget(struct dd_index *index, dd_physical_t block);
u64 dd_index_entries(struct dd_index *index);
u64 dd_index_list_entries(struct dd_index *index, unsigned int list);

#endif
