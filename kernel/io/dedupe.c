// SPDX-License-Identifier: GPL-2.0-or-later
/* Finds the blocks of a write that are stored already or repeat within it, and shares some. */
#include <linux/list_sort.h>

#include "volume.h"

/* Fingerprint pages that one write may wait for. */
#define MAX_FETCHES 8

static u64 claim_key(const struct dd_block *block)
{
	return get_unaligned_le64(block->digest);
}

static int by_key(void *unused, const struct list_head *a, const struct list_head *b)
{
	return claim_key(list_entry(a, struct dd_block, by_digest)) >
	       claim_key(list_entry(b, struct dd_block, by_digest));
}

/* Leaves in @sorted the first block with each key. It leads those of the others that equal it. */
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
			block->leader = leader;
			leader->has_repeats = true;
		}
	}
}

static int claim_all_or_none(struct dd_request *req, struct list_head *sorted)
{
	struct dd_block *block;

	list_for_each_entry(block, sorted, by_digest) {
		if (dd_claim_try(&req->vol->claims, &block->claim, claim_key(block)))
			continue;
		req->follower.key = claim_key(block);
		list_for_each_entry_continue_reverse(block, sorted, by_digest)
			dd_block_unclaim(req->vol, block);
		return -EINPROGRESS;
	}
	return 0;
}

static u64 unless_bad(struct dd_volume *vol, u64 candidate)
{
	return candidate && dd_damage_of(&vol->damage, candidate) ? 0 : candidate;
}

/* A block that the index does not know stays claimed, and is marked as wanting a hint. */
static void ask_index(struct dd_request *req, struct dd_block *block)
{
	struct dd_volume *vol = req->vol;
	unsigned int ghosts;

	if (!req->follows)
		dd_claim_take(&vol->claims, &block->claim, claim_key(block));
	block->candidate = unless_bad(vol, dd_index_find(&vol->index, block->digest,
							 dd_stream_list(vol, req->stream), &block->aged));
	if (block->candidate) {
		dd_block_unclaim(vol, block);
		req->sighting.hits++;
		return;
	}
	block->by_hint = true;
	ghosts = dd_index_ghost_hit(vol, dd_fingerprint_of(block->digest));
	dd_count(vol, DD_STAT_INDEX_GHOST_HITS, ghosts);
	req->sighting.hits += ghosts;
}

static bool may_share(const struct dd_block *block)
{
	return block->fate == DD_FATE_OPEN && block->hashed && !block->protect;
}

/* Counts nothing until it has its claims, since it may have to start again. */
static int look_up(struct dd_request *req)
{
	struct dd_block *block;
	LIST_HEAD(sorted);

	list_for_each_entry(block, &req->blocks, node)
		if (may_share(block))
			list_add_tail(&block->by_digest, &sorted);
	if (list_empty(&sorted)) {
		req->stage = DD_STAGE_SHARED;
		return 0;
	}
	find_repeats(&sorted);
	if (req->follows && claim_all_or_none(req, &sorted))
		return -EINPROGRESS;

	list_for_each_entry(block, &req->blocks, node) {
		if (may_share(block))
			dd_locality_observe(req->vol, dd_fingerprint_of(block->digest),
					    &req->sighting.sample);
		req->sighting.hits += !!block->leader;
	}
	list_for_each_entry(block, &sorted, by_digest)
		ask_index(req, block);
	req->stage = DD_STAGE_LOOKED_UP;
	return 0;
}

static void sweep_for_hints(struct dd_request *req, struct dd_cursor *cursor, unsigned int *allowance)
{
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node)
		if (block->by_hint && !block->candidate)
			block->candidate = unless_bad(req->vol, dd_sample_match(req->vol, cursor,
					dd_fingerprint_of(block->digest), allowance));
}

static int ask_samples(struct dd_request *req, struct dd_cursor *cursor)
{
	unsigned int allowance = MAX_FETCHES;
	struct dd_block *block;

	if (cursor->nowait) {
		list_for_each_entry(block, &req->blocks, node)
			if (block->by_hint && dd_sample_knows(req->vol, dd_fingerprint_of(block->digest)))
				return -EAGAIN;
		return 0;
	}
	sweep_for_hints(req, cursor, &allowance);
	/* What a later block fetched may serve an earlier one. */
	if (allowance < MAX_FETCHES)
		sweep_for_hints(req, cursor, &(unsigned int){ 0 });
	return 0;
}

/* Where a block's twin is, or 0. Twins within the request count as lying in logical order. */
static u64 twin_of(const struct dd_block *block)
{
	if (!block->leader)
		return block->candidate;
	return block->leader->candidate ?: DD_MAX_DEVICE_BLOCKS + 1 + block->leader->logical;
}

static unsigned int describe(struct dd_request *req, u8 *likeness)
{
	struct dd_block *block;
	unsigned int count = 0;
	u64 previous = 0;

	list_for_each_entry(block, &req->blocks, node) {
		const u64 twin = twin_of(block);

		if (block->fate == DD_FATE_ZERO) {
			likeness[count++] = DD_LIKE_ZEROS;
			continue;
		}
		if (!twin)
			likeness[count++] = DD_LIKE_NOTHING;
		else
			likeness[count++] = previous && twin - previous <= 1 ? DD_LIKE_NEXT :
									       DD_LIKE_FIRST;
		previous = twin;
	}
	return count;
}

static bool needs_comparing(struct dd_volume *vol, const struct dd_block *block)
{
	return block->by_hint || block->aged || dd_setting(vol, DD_SET_VERIFY) == DD_VERIFY_ALWAYS;
}

/* The range lock keeps the old block as it is, and leaving it there fragments nothing. */
static bool is_unchanged(struct dd_volume *vol, const struct dd_block *block)
{
	const struct dd_block *leader = block->leader ?: block;

	return leader->candidate && leader->candidate == block->old && !needs_comparing(vol, leader);
}

static int share(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block)
{
	int result;

	if (block->leader) {
		block->fate = DD_FATE_REPEAT;
		return 0;
	}
	block->unproven = needs_comparing(vol, block);
	/* Repeats need the link's look at the count. */
	if (block->candidate == block->old && !block->has_repeats) {
		dd_block_keep(block);
		return 0;
	}
	result = dd_block_link(vol, cursor, block);
	if (result < 0 && cursor->nowait)
		return -EAGAIN;
	/* The block can be stored elsewhere, so a link that fails need not fail the write. */
	return result < 0 && !dd_is_writable(vol) ? -EIO : 0;
}

static void select_blocks(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	const enum dd_policy policy = dd_setting(vol, DD_SET_POLICY);
	u8 likeness[DD_WRITE_BLOCKS];
	unsigned int i = describe(req, likeness);
	struct dd_block *block;

	req->sighting.selection = dd_select(policy, dd_stream_threshold(vol, req->stream), likeness, i);
	dd_stream_looked_up(vol, req->stream, &req->sighting);

	i = 0;
	list_for_each_entry(block, &req->blocks, node) {
		block->chosen = likeness[i++] >= DD_LIKE_FIRST ||
				(policy == DD_POLICY_SELECT && is_unchanged(vol, block));
		if (twin_of(block) && !block->chosen)
			dd_count(vol, DD_STAT_BLOCKS_DECLINED, 1);
	}
	req->stage = DD_STAGE_SELECTED;
}

static int share_chosen(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		int err = 0;

		if (!block->chosen || block->fate != DD_FATE_OPEN)
			continue;
		if (is_unchanged(req->vol, block) && !block->has_repeats)
			dd_block_keep(block);
		else
			err = share(req->vol, cursor, block);
		if (err)
			return err;
	}
	return 0;
}

/* What a comparison bore out, of a block that we hold, is as good as a write of our own. */
static void learn_proofs(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		if (block->unproven && (block->fate == DD_FATE_LINKED ||
					(block->fate == DD_FATE_KEPT && !block->by_hint)))
			dd_index_add(&vol->index, block->target, block->digest,
				     dd_stream_list(vol, req->stream));
		if (!block->by_hint || block->fate == DD_FATE_OPEN)
			continue;
		dd_block_unclaim(vol, block);
		dd_count(vol, DD_STAT_BLOCKS_HINTED, 1);
	}
}

int dd_deduplicate(struct dd_request *req, struct dd_cursor *cursor)
{
	int err = req->stage == DD_STAGE_HASHED ? look_up(req) : 0;

	if (!err && req->stage == DD_STAGE_LOOKED_UP) {
		err = ask_samples(req, cursor);
		if (!err)
			select_blocks(req);
	}
	if (err || req->stage == DD_STAGE_SHARED)
		return err;
	err = share_chosen(req, cursor) ?: dd_blocks_prove(req, cursor);
	if (err)
		return err;
	learn_proofs(req);
	req->stage = DD_STAGE_SHARED;
	return 0;
}
