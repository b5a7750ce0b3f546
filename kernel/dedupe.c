// SPDX-License-Identifier: GPL-2.0-or-later
/* Finds the blocks of a write that are stored already, or that repeat within it. */
#include <crypto/hash.h>
#include <linux/list_sort.h>
#include <linux/xxhash.h>

#include "volume.h"

static int hash_block(struct dd_volume *vol, struct dd_block *block)
{
	if (vol->sha256)
		return crypto_shash_tfm_digest(vol->sha256, block->data, DD_BLOCK_SIZE,
					       block->digest);
	put_unaligned_le64(xxh64(block->data, DD_BLOCK_SIZE, 0), block->digest);
	return 0;
}

static u64 claim_key(const struct dd_block *block)
{
	return get_unaligned_le64(block->digest);
}

static int by_key(void *unused, const struct list_head *a, const struct list_head *b)
{
	return claim_key(list_entry(a, struct dd_block, by_digest)) >
	       claim_key(list_entry(b, struct dd_block, by_digest));
}

/* Leaves in @sorted the first block with each key. Of the others, the equal ones repeat it. */
static void find_repeats(struct list_head *sorted)
{
	struct dd_block *block, *next, *leader = NULL;

	list_sort(NULL, sorted, by_key);
	list_for_each_entry_safe(block, next, sorted, by_digest) {
		if (!leader || claim_key(block) != claim_key(leader)) {
			leader = block;
			continue;
		}
		list_del(&block->by_digest);
		if (!memcmp(block->data, leader->data, DD_BLOCK_SIZE)) {
			block->fate = DD_FATE_REPEAT;
			block->leader = leader;
			leader->has_repeats = true;
		}
	}
}

static int match(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block)
{
	u64 found;
	int linked;

	dd_claim_take(&vol->claims, &block->claim, claim_key(block));
	found = dd_index_find(&vol->index, block->digest);
	if (!found)
		return 0;

	/* The range lock keeps the old block as it is. Repeats need the link's look at the count. */
	if (found == block->old && !block->has_repeats) {
		block->fate = DD_FATE_KEPT;
	} else {
		dd_commit_throttle_pages(vol);
		linked = dd_ref_link(vol, cursor, found, block->digest);
		if (linked <= 0)
			return linked;
		block->fate = DD_FATE_LINKED;
		block->has_reference = true;
	}
	block->target = found;
	dd_claim_release(&vol->claims, &block->claim);
	return 0;
}

static bool is_matched(const struct dd_block *block)
{
	return block->fate == DD_FATE_KEPT || block->fate == DD_FATE_LINKED;
}

static int unmatch(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block)
{
	const int err = dd_block_unreference(vol, cursor, block);

	block->fate = DD_FATE_OPEN;
	block->target = 0;
	return err;
}

/* Compares the next @count matches after *@from with what they point to, and moves past them. */
static int compare_some(struct dd_request *req, struct dd_cursor *cursor, struct dd_block **from,
			unsigned int count)
{
	struct dd_volume *vol = req->vol;
	struct dd_block *block = *from, *copy;
	struct dd_batch batch;
	LIST_HEAD(copies);
	bool readable;
	int err = 0;

	dd_blocks_get(&vol->compare_pool, count, &copies);
	dd_batch_init(&batch, vol, vol->data, REQ_OP_READ);
	list_for_each_entry(copy, &copies, node) {
		do {
			block = list_next_entry(block, node);
		} while (!is_matched(block));
		copy->leader = block;
		dd_batch_add(&batch, block->target, copy->data, count);
	}
	*from = block;
	/* A block that cannot be read is no match, and the write stores a good copy. */
	readable = !dd_batch_wait(&batch);
	dd_count(vol, DD_STAT_BLOCKS_COMPARED, count);

	list_for_each_entry(copy, &copies, node) {
		if (readable && !memcmp(copy->data, copy->leader->data, DD_BLOCK_SIZE))
			continue;
		dd_count(vol, DD_STAT_COMPARE_MISMATCHES, 1);
		err = unmatch(vol, cursor, copy->leader) ?: err;
	}
	dd_blocks_put(&vol->compare_pool, &copies);
	return err;
}

static int compare_matches(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_block *block;
	unsigned int left = 0;
	int err = 0;

	list_for_each_entry(block, &req->blocks, node)
		left += is_matched(block);
	block = list_entry(&req->blocks, struct dd_block, node);
	while (left && !err) {
		const unsigned int count = min(left, DD_COMPARE_BLOCKS);

		err = compare_some(req, cursor, &block, count);
		left -= count;
	}
	return err;
}

int dd_deduplicate(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_volume *vol = req->vol;
	struct dd_block *block;
	LIST_HEAD(sorted);
	int err;

	list_for_each_entry(block, &req->blocks, node) {
		if (block->fate != DD_FATE_ZERO && hash_block(vol, block))
			return -EIO;
		if (block->fate == DD_FATE_OPEN)
			list_add_tail(&block->by_digest, &sorted);
		cond_resched();
	}
	req->hashed = true;

	find_repeats(&sorted);
	list_for_each_entry(block, &sorted, by_digest) {
		err = match(vol, cursor, block);
		if (err)
			return err;
	}
	if (dd_setting(vol, DD_SET_VERIFY) == DD_VERIFY_ALWAYS)
		return compare_matches(req, cursor);
	return 0;
}
