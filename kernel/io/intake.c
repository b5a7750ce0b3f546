// SPDX-License-Identifier: GPL-2.0-or-later
/* The writes that come from above: their data, the order of their choices, and their counters. */
#include "base/trace.h"

static int read_old_data(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block)
{
	int err;

	if (block->old == DD_ENTRY_LOST)
		return -EIO;
	if (!block->old) {
		memset(block->data, 0, DD_BLOCK_SIZE);
		return 0;
	}
	err = dd_device_block(vol->data, REQ_OP_READ, block->old, block->data) ?:
	      dd_block_check(vol, cursor, block, block->old);
	/* Its content is about to change. */
	block->hashed = false;
	return err;
}

static void copy_from_bio(void *to, struct bio *bio, struct bvec_iter *iter, unsigned int bytes)
{
	while (bytes) {
		struct bio_vec vec = bio_iter_iovec(bio, *iter);

		vec.bv_len = min(vec.bv_len, bytes);
		memcpy_from_bvec(to, &vec);
		bio_advance_iter_single(bio, iter, vec.bv_len);
		to += vec.bv_len;
		bytes -= vec.bv_len;
	}
}

/* The caller may change its pages at any time, so they are read exactly once, here. */
static int copy_data(struct dd_request *req, struct dd_cursor *cursor)
{
	unsigned int offset = req->sector % DD_BLOCK_SECTORS * DD_SECTOR_SIZE;
	unsigned int left = req->sectors * DD_SECTOR_SIZE;
	struct bvec_iter iter = req->bio->bi_iter;
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		const unsigned int bytes = min(left, DD_BLOCK_SIZE - offset);

		if (bytes < DD_BLOCK_SIZE && read_old_data(req->vol, cursor, block))
			return -EIO;
		if (bio_has_data(req->bio))
			copy_from_bio(block->data + offset, req->bio, &iter, bytes);
		else
			memset(block->data + offset, 0, bytes);
		if (!memchr_inv(block->data, 0, DD_BLOCK_SIZE))
			block->fate = DD_FATE_ZERO;
		left -= bytes;
		offset = 0;
	}
	return 0;
}

static int choose(struct dd_request *req, struct dd_cursor *cursor)
{
	int err = 0;

	if (req->stage == DD_STAGE_BEGUN) {
		if (cursor->nowait && (req->sector | req->sectors) % DD_BLOCK_SECTORS)
			return -EAGAIN;
		err = copy_data(req, cursor) ?:
		      dd_blocks_hash(req->vol, &req->blocks, req->sectors / DD_BLOCK_SECTORS,
				     dd_setting(req->vol, DD_SET_POLICY) != DD_POLICY_OFF);
		/*
		 * Links come first, so that data which this request moves is still found. But
		 * short of space, a link must not make a block shared that could be overwritten.
		 */
		if (!err && req->reclaimed)
			err = dd_choose_in_place(req, cursor);
		if (err)
			return err;
		req->stage = DD_STAGE_HASHED;
	}
	return dd_deduplicate(req, cursor) ?: dd_choose_in_place(req, cursor);
}

static void count_fates(struct dd_request *req)
{
	unsigned int fates[DD_FATE_NEW + 1] = {}, redirected = 0, duplicates;
	const enum dd_category category = req->sighting.selection.category;
	struct dd_volume *vol = req->vol;
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		fates[block->fate]++;
		redirected += block->fate == DD_FATE_NEW && dd_entry_has_block(block->old);
	}
	duplicates = fates[DD_FATE_KEPT] + fates[DD_FATE_LINKED] + fates[DD_FATE_REPEAT];
	dd_count(vol, DD_STAT_BLOCKS_NEW, fates[DD_FATE_NEW]);
	dd_count(vol, DD_STAT_BLOCKS_IN_PLACE, fates[DD_FATE_IN_PLACE]);
	dd_count(vol, DD_STAT_BLOCKS_ZERO, fates[DD_FATE_ZERO]);
	dd_count(vol, DD_STAT_BLOCKS_DUPLICATE, duplicates);
	dd_count(vol, DD_STAT_BLOCKS_REDIRECTED, redirected);
	if (!bio_has_data(req->bio))
		return;

	trace_dedup_category(req, fates, duplicates);
	if (duplicates && !fates[DD_FATE_NEW] && !fates[DD_FATE_IN_PLACE])
		dd_count(vol, DD_STAT_WRITES_REMOVED, 1);
	if (category != DD_CATEGORY_UNIQUE)
		dd_count(vol, DD_STAT_CATEGORY_1 + category - DD_CATEGORY_I, 1);
	dd_stream_written(vol, req->stream, duplicates);
}

static void published(struct dd_request *req)
{
	count_fates(req);
	dd_heat_write(req->vol, dd_piece_first(req), dd_piece_end(req));
	dd_changes_note(req->vol, dd_piece_first(req), dd_piece_end(req));
}

static void lacked_space(struct dd_request *req)
{
	/* Zeroing part of a shared block takes space, and a discard must not need any. */
	if (bio_op(req->bio) == REQ_OP_DISCARD && req->reclaimed) {
		dd_piece_done(req, BLK_STS_OK);
		return;
	}
	dd_lock_release(&req->vol->locks, &req->lock);
	dd_space_await(req);
}

const struct dd_write_ops dd_bio_ops = { choose, published, dd_piece_done, lacked_space };
