// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * A write, under its range lock: copy the data, decide each block's fate, write what must be
 * written, and only when that has succeeded publish entries and digests.
 *
 * The first three steps run on the write queue and may wait for anything. The last runs on the
 * finish queue, and waits for nothing that a write can hold, so whatever is in flight completes.
 *
 * A short write starts in map() or a pump instead, with a cursor that never waits. Where it would
 * have to, it keeps what it has and is planned again on the stalled queue; each step skips what is
 * done. There it waits only for I/O and for the commit, so those who wait for its blocks get them.
 */
#include "volume.h"

static struct dd_page **leaf_of(struct dd_request *req, const struct dd_block *block)
{
	return &req->leaves[dd_map_index(block->logical, 0) - dd_map_index(dd_piece_first(req), 0)];
}

static bool is_written(const struct dd_block *block)
{
	return block->fate == DD_FATE_IN_PLACE || block->fate == DD_FATE_NEW;
}

static bool changes_entry(const struct dd_block *block)
{
	return block->target != block->old || block->has_reference;
}

static int read_entries(struct dd_request *req, bool nowait)
{
	u64 logical = dd_piece_first(req);
	struct dd_span span = dd_span_at(req->vol, logical);
	struct dd_block *block;

	req->stream = span.stream;
	list_for_each_entry(block, &req->blocks, node) {
		if (logical == span.end)
			span = dd_span_at(req->vol, logical);
		block->protect = span.protect;
		block->logical = logical++;
		if (list_is_first(&block->node, &req->blocks) || !dd_map_slot(block->logical, 0)) {
			struct dd_page *leaf = nowait ? dd_map_peek(req->vol, block->logical) :
							dd_map_find(req->vol, block->logical);

			if (IS_ERR(leaf))
				return PTR_ERR(leaf);
			dd_page_put(req->vol, *leaf_of(req, block));
			*leaf_of(req, block) = leaf;
		}
		block->old = dd_map_entry(*leaf_of(req, block), block->logical);
	}
	return 0;
}

int dd_choose_in_place(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		int seized;

		if (block->fate != DD_FATE_OPEN || !dd_entry_has_block(block->old))
			continue;
		seized = dd_ref_seize(req->vol, cursor, block->old, &block->flight);
		if (seized < 0)
			return seized;
		if (seized) {
			block->fate = DD_FATE_IN_PLACE;
			block->target = block->old;
		}
	}
	return 0;
}

static int allocate_rest(struct dd_request *req, struct dd_cursor *cursor)
{
	unsigned int want = 0;
	struct dd_block *block;
	int in_hand = 0;
	u64 next = 0;

	list_for_each_entry(block, &req->blocks, node)
		want += block->fate == DD_FATE_OPEN;

	list_for_each_entry(block, &req->blocks, node) {
		if (block->fate != DD_FATE_OPEN)
			continue;
		if (!in_hand) {
			if (!cursor->nowait)
				dd_commit_throttle_pages(req->vol);
			in_hand = dd_alloc_data(req->vol, cursor, block->logical, want, &block->flight);
			if (in_hand < 0)
				return in_hand;
			next = block->flight.first;
		}
		block->fate = DD_FATE_NEW;
		block->target = next++;
		block->has_reference = true;
		in_hand--;
		want--;
	}
	return 0;
}

static int follow_leaders(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		int err;

		if (block->fate != DD_FATE_REPEAT || block->has_reference)
			continue;
		block->target = block->leader->target;
		err = dd_ref_repeat(req->vol, cursor, block->target);
		if (err)
			return err;
		block->has_reference = true;
	}
	return 0;
}

/* Does now whatever publishing could fail at. */
static int prepare_entries(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		struct dd_page *leaf = *leaf_of(req, block);
		int err = 0;

		if (!changes_entry(block))
			continue;
		if (dd_entry_has_block(block->old))
			err = dd_group_open(req->vol, cursor, block->old / DD_GROUP_BLOCKS);
		if (err)
			return err;
		if (!leaf && cursor->nowait)
			return -EAGAIN;
		leaf = leaf ?: dd_map_create(req->vol, cursor, block->logical);
		if (IS_ERR(leaf))
			return PTR_ERR(leaf);
		*leaf_of(req, block) = leaf;
	}
	return 0;
}

/* Whether the block's fingerprint is kept up whatever the allowance for that. */
static bool is_cheap(const struct dd_request *req, const struct dd_block *block)
{
	return block->fate == DD_FATE_NEW || block->protect || req->sectors >= DD_LONG_SECTORS;
}

static int guard_fingerprints(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_block *block;
	bool unsynced = false;

	list_for_each_entry(block, &req->blocks, node) {
		int result;

		if (block->fate != DD_FATE_IN_PLACE)
			continue;
		result = dd_fingerprint_guard(req->vol, cursor, block->target, is_cheap(req, block));
		if (result < 0)
			return result;
		unsynced |= result;
	}
	if (unsynced && cursor->nowait)
		return -EAGAIN;
	if (unsynced)
		dd_commit_wait(req->vol);
	return 0;
}

static int plan(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_volume *vol = req->vol;
	int err = dd_is_writable(vol) ? 0 : -EIO;

	if (req->stage == DD_STAGE_BEGUN)
		err = err ?: read_entries(req, cursor->nowait);
	err = err ?: req->ops->choose(req, cursor);
	err = err ?: allocate_rest(req, cursor);
	err = err ?: follow_leaders(req, cursor);
	err = err ?: prepare_entries(req, cursor);
	err = err ?: guard_fingerprints(req, cursor);
	return dd_is_writable(vol) ? err : -EIO;
}

static void advance(struct dd_request *req, bool nowait);

static void run_stalled(struct work_struct *work)
{
	advance(dd_request_of(work), false);
}

/* Only a thread that is done with all else lets them go on itself, which bounds its stack. */
static void wake_followers(struct hlist_head *followers, bool at_once)
{
	struct hlist_node *next;
	struct dd_request *req;

	hlist_for_each_entry_safe(req, next, followers, follower.node) {
		if (at_once && dd_commit_has_room(req->vol))
			advance(req, true);
		else
			dd_request_continue(req, DD_QUEUE_STALLED, run_stalled);
	}
}

void dd_block_unclaim(struct dd_volume *vol, struct dd_block *block)
{
	HLIST_HEAD(followers);

	dd_claim_release(&vol->claims, &block->claim, &followers);
	wake_followers(&followers, false);
}

/* Gives back all that the piece holds but its range lock. */
static void release(struct dd_request *req, struct dd_cursor *cursor, struct hlist_head *followers)
{
	struct dd_volume *vol = req->vol;
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		dd_block_unreference(vol, cursor, block);
		dd_claim_release(&vol->claims, &block->claim, followers);
	}
	/* Only now: a new block that was never written is free again. */
	list_for_each_entry(block, &req->blocks, node)
		dd_inflight_end(&vol->inflight, &block->flight);
	dd_cursor_release(vol, cursor);
	dd_page_put(vol, req->leaves[0]);
	dd_page_put(vol, req->leaves[1]);
	dd_cohort_leave(vol, req->cohort);
	dd_blocks_put(&vol->write_pool, &req->blocks);
}

/* After a failed write the content is unknown, and so is the fingerprint. */
static int record_fingerprints(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		const u64 fingerprint = req->batch.status ? 0 : dd_block_fingerprint(block);

		if (is_written(block) && dd_fingerprint_record(req->vol, cursor, block->target,
							       fingerprint, is_cheap(req, block)))
			return dd_stop_writing(req->vol, "a directory page cannot be read");
	}
	return 0;
}

static void remember(struct dd_request *req, struct dd_block *block)
{
	struct dd_volume *vol = req->vol;

	dd_index_add(&vol->index, block->target, block->digest, dd_stream_list(vol, req->stream));
	if (dd_claim_is_followed(&block->claim) &&
	    dd_setting(vol, DD_SET_VERIFY) == DD_VERIFY_ALWAYS)
		dd_read_cache_offer(vol, block->target, block->data);
}

static int publish(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		if (is_written(block))
			dd_damage_set(vol, block->target, DD_FLAW_NONE);
		/* Before the entry, which passes on the reference that keeps the block ours. */
		if (req->bio && block->hashed && !block->protect && is_written(block))
			remember(req, block);
		if (!changes_entry(block))
			continue;
		if (dd_map_publish(vol, *leaf_of(req, block), block->logical, block->target))
			return -EIO;
		block->has_reference = false;
	}
	return 0;
}

static void finish(struct dd_request *req, bool is_last_job)
{
	blk_status_t status = req->batch.status;
	struct dd_cursor cursor = {};
	HLIST_HEAD(followers);

	if (!dd_is_writable(req->vol) || record_fingerprints(req, &cursor) ||
	    (!status && publish(req)))
		status = BLK_STS_IOERR;
	if (!status)
		req->ops->published(req);
	release(req, &cursor, &followers);
	req->ops->ended(req, status);
	wake_followers(&followers, is_last_job);
}

static void run_finish(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	/* Before anything can point to this data, and before the write is acknowledged. */
	dd_commit_data_written(req->vol);
	finish(req, true);
}

static void data_written(struct dd_batch *batch)
{
	dd_request_continue(container_of(batch, struct dd_request, batch), DD_QUEUE_FINISH, run_finish);
}

/* Returns false if there is nothing to write. */
static bool submit(struct dd_request *req)
{
	const blk_opf_t hints = REQ_SYNC | REQ_IDLE | REQ_META | REQ_PRIO | REQ_BACKGROUND;
	unsigned int left = dd_piece_end(req) - dd_piece_first(req);
	struct dd_volume *vol = req->vol;
	struct dd_block *block;
	struct blk_plug plug;
	bool any;

	dd_batch_init(&req->batch, vol, vol->data,
		      REQ_OP_WRITE | (req->bio ? req->bio->bi_opf & hints : REQ_BACKGROUND));
	req->batch.origin = req->bio;
	blk_start_plug(&plug);
	list_for_each_entry(block, &req->blocks, node) {
		if (is_written(block))
			dd_batch_add(&req->batch, block->target, block->data, left);
		left--;
	}
	any = req->batch.open;
	if (any)
		dd_batch_submit(&req->batch, data_written);
	blk_finish_plug(&plug);
	return any;
}

static void run_unwritten(struct work_struct *work)
{
	finish(dd_request_of(work), true);
}

/* To note a drop, publishing may have to wait for memory. */
static bool drops_references(struct dd_request *req)
{
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node)
		if (changes_entry(block) && dd_entry_has_block(block->old))
			return true;
	return false;
}

static void give_up(struct dd_request *req, struct dd_cursor *cursor, int err)
{
	HLIST_HEAD(followers);

	release(req, cursor, &followers);
	wake_followers(&followers, false);
	if (err == -ENOSPC)
		req->ops->lacked_space(req);
	else
		req->ops->ended(req, BLK_STS_IOERR);
}

static void advance(struct dd_request *req, bool nowait)
{
	struct dd_cursor cursor = { .nowait = nowait };
	struct dd_volume *vol = req->vol;
	int err;

	while ((err = plan(req, &cursor)) == -EINPROGRESS) {
		dd_cursor_release(vol, &cursor);
		if (dd_claim_follow(&vol->claims, &req->follower))
			return;
	}
	if (err && !nowait) {
		give_up(req, &cursor, err);
		return;
	}
	dd_cursor_release(vol, &cursor);
	/* A real error comes again there, where it can be cleaned up. */
	if (err)
		dd_request_continue(req, DD_QUEUE_STALLED, run_stalled);
	else if (submit(req))
		return;
	else if (nowait && drops_references(req))
		dd_request_continue(req, DD_QUEUE_FINISH, run_unwritten);
	else
		finish(req, false);
}

static void begin(struct dd_request *req, bool nowait)
{
	req->leaves[0] = NULL;
	req->leaves[1] = NULL;
	req->stage = DD_STAGE_BEGUN;
	req->sighting = (struct dd_sighting){};
	req->follows = nowait;
	req->cohort = dd_cohort_enter(req->vol);
	advance(req, nowait);
}

void dd_write_piece(struct dd_request *req)
{
	dd_commit_throttle(req->vol);
	INIT_LIST_HEAD(&req->blocks);
	dd_blocks_get(&req->vol->write_pool, dd_piece_end(req) - dd_piece_first(req), &req->blocks);
	begin(req, false);
}

bool dd_write_at_once(struct dd_request *req)
{
	INIT_LIST_HEAD(&req->blocks);
	if (!dd_commit_has_room(req->vol) ||
	    !dd_blocks_try(&req->vol->write_pool, dd_piece_end(req) - dd_piece_first(req),
			   &req->blocks))
		return false;
	begin(req, true);
	return true;
}
