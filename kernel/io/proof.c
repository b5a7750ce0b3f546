// SPDX-License-Identifier: GPL-2.0-or-later
/* What it takes to share a block: a digest, a reference, and for any hint a comparison. */
#include "volume.h"

u64 dd_block_fingerprint(const struct dd_block *block)
{
	const u64 fingerprint = dd_fingerprint_of(block->digest);

	if (!block->hashed)
		return 0;
	return block->protect ? dd_fingerprint_private(fingerprint) : fingerprint;
}

bool dd_block_matches(const struct dd_block *block, u64 stored)
{
	const u64 fingerprint = dd_fingerprint_of(block->digest);

	return stored == fingerprint || stored == dd_fingerprint_private(fingerprint);
}

int dd_block_check(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block,
		   u64 source)
{
	bool trusted;
	u64 stored;

	if (dd_damage_of(&vol->damage, source) == DD_FLAW_DIFFERS)
		return -EIO;
	stored = dd_fingerprint_read(vol, cursor, source, &trusted);
	if (!stored || !trusted)
		return 0;
	if (!block->hashed && dd_block_hash(vol, block))
		return -EIO;
	if (dd_block_matches(block, stored))
		return 0;
	dd_damage_set(vol, source, DD_FLAW_DIFFERS);
	return -EIO;
}

void dd_block_keep(struct dd_block *block)
{
	block->fate = DD_FATE_KEPT;
	block->target = block->old;
}

int dd_block_link(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block)
{
	int result;

	if (block->by_hint && !dd_groups_reach(vol, block->candidate))
		return 0;
	if (!cursor->nowait)
		dd_commit_throttle_pages(vol);
	result = dd_ref_link(vol, cursor, block->candidate, block->by_hint ? NULL : block->digest);
	if (result > 0) {
		block->fate = DD_FATE_LINKED;
		block->target = block->candidate;
		block->has_reference = true;
	}
	return result;
}

int dd_block_unreference(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block)
{
	if (!block->has_reference || !dd_is_writable(vol))
		return 0;
	block->has_reference = false;
	if (dd_ref_put(vol, cursor, block->target) >= 0)
		return 0;
	return dd_stop_writing(vol, "a reference count cannot be read");
}

static bool awaits_proof(const struct dd_block *block)
{
	return block->unproven && (block->fate == DD_FATE_KEPT || block->fate == DD_FATE_LINKED);
}

/* A hint may be older than the range that now protects its block, and so may a stale page. */
static bool may_be_protected(struct dd_volume *vol, struct dd_cursor *cursor,
				struct dd_block *block)
{
	bool trusted;

	if (!block->by_hint || !READ_ONCE(vol->ranges.any_protected) ||
	    dd_block_is_foreign(vol, cursor, block->target))
		return false;
	if (!block->hashed && dd_block_hash(vol, block))
		return true;
	return dd_fingerprint_read(vol, cursor, block->target, &trusted) !=
	       dd_fingerprint_of(block->digest) || !trusted;
}

/* The index says what was written to the target, so another digest there means that it has decayed. */
static void note_mismatch(struct dd_volume *vol, struct dd_block *block, struct dd_block *copy)
{
	if (!block->by_hint && !dd_block_hash(vol, copy) &&
	    memcmp(copy->digest, block->digest, DD_DIGEST_SIZE))
		dd_damage_set(vol, block->target, DD_FLAW_DIFFERS);
}

/* Compares the next @count blocks after *@from with their targets, and moves past them. */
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
		} while (!awaits_proof(block));
		copy->leader = block;
		dd_batch_add(&batch, block->target, copy->data, count);
	}
	*from = block;
	/* A block that cannot be read is no match, and the write stores a good copy. */
	readable = !dd_batch_wait(&batch);
	dd_count(vol, DD_STAT_BLOCKS_COMPARED, count);

	list_for_each_entry(copy, &copies, node) {
		block = copy->leader;
		if (!readable || memcmp(copy->data, block->data, DD_BLOCK_SIZE)) {
			dd_count(vol, DD_STAT_COMPARE_MISMATCHES, 1);
			if (readable)
				note_mismatch(vol, block, copy);
		} else if (!may_be_protected(vol, cursor, block)) {
			continue;
		}
		err = dd_block_unreference(vol, cursor, block) ?: err;
		block->fate = DD_FATE_OPEN;
	}
	dd_blocks_put(&vol->compare_pool, &copies);
	return err;
}

int dd_blocks_prove(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_block *block;
	unsigned int left = 0;
	int err = 0;

	list_for_each_entry(block, &req->blocks, node) {
		if (awaits_proof(block) && !block->by_hint && !block->aged &&
		    dd_read_cache_equals(req->vol, block->target, block->data))
			block->unproven = false;
		left += awaits_proof(block);
	}
	if (left && cursor->nowait)
		return -EAGAIN;
	block = list_entry(&req->blocks, struct dd_block, node);
	while (left && !err) {
		const unsigned int count = min(left, DD_COMPARE_BLOCKS);

		err = compare_some(req, cursor, &block, count);
		left -= count;
	}
	/* Read-only, a reference is not given back, and the block must not look linked. */
	return dd_is_writable(req->vol) ? err : -EIO;
}
