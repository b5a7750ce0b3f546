// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/hash.h"
#include "base/trace.h"
#include "io/draft.h"
#include "io/full.h"
#include "io/intake.h"
#include "io/lock.h"
#include "io/place.h"
#include "lookup/budget.h"
#include "lookup/changes.h"
#include "lookup/heat.h"
#include "lookup/range.h"
#include "lookup/stream.h"
#include "meta/cache.h"
#include "meta/fingerprint.h"
#include "meta/group.h"
#include "meta/map.h"

static int look(struct dd_request *req, struct dd_draft *draft, bool nowait)
{
	struct dd_page **leaf = dd_leaf_of(req, draft);
	const unsigned int most = dd_piece_rest(req, draft->logical);
	const int length = dd_map_look(req->io->meta, leaf, draft->logical, most, true, &draft->old);

	if (length != -EAGAIN || nowait)
		return length;
	if (req->sectors < DD_LONG_SECTORS)
		dd_budget_missed(req->io->lookup);
	return dd_map_look(req->io->meta, leaf, draft->logical, most, false, &draft->old);
}

int dd_find_entries(struct dd_request *req, bool nowait)
{
	dd_logical_t logical = dd_piece_first(req);
	struct dd_span span = dd_span_at(req->io->lookup, logical);
	dd_entry_t previous = DD_HOLE_ENTRY;
	struct dd_draft *draft;
	int in_extent = 0;

	req->stream = span.stream;
	dd_for_each_draft(draft, req) {
		if (logical.n == span.end)
			span = dd_span_at(req->io->lookup, logical);
		draft->protect = span.protect;
		draft->logical = logical;
		logical.n++;
		if (in_extent)
			draft->old = dd_entry_after(previous, 1);
		else
			in_extent = look(req, draft, nowait);
		if (in_extent < 0)
			return in_extent;
		previous = draft->old;
		in_extent--;
	}
	return 0;
}

static int read_old_data(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft)
{
	int err;

	if (dd_entry_is(draft->old, DD_LOST))
		return -EIO;
	if (dd_entry_is(draft->old, DD_HOLE)) {
		memset(draft->buffer.data, 0, DD_BLOCK_SIZE);
		return 0;
	}
	draft->buffer.source = dd_draft_old(draft);
	err = dd_device_block(io->base->data, REQ_OP_READ, draft->buffer.source.n,
			      draft->buffer.data) ?:
	      dd_fingerprint_check(io->meta, cursor, &draft->buffer);
	/* Its content is about to change. */
	draft->buffer.hashed = false;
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
static int copy_data(struct dd_request *req, struct dd_cursor *cursor, bool hash)
{
	unsigned int offset = req->sector % DD_BLOCK_SECTORS * DD_SECTOR_SIZE;
	unsigned int left = req->sectors * DD_SECTOR_SIZE;
	struct bvec_iter iter = req->bio->bi_iter;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		const unsigned int bytes = min(left, DD_BLOCK_SIZE - offset);

		if (bytes < DD_BLOCK_SIZE && read_old_data(req->io, cursor, draft))
			return -EIO;
		if (bio_has_data(req->bio))
			copy_from_bio(draft->buffer.data + offset, req->bio, &iter, bytes);
		else
			memset(draft->buffer.data + offset, 0, bytes);
		if (!memchr_inv(draft->buffer.data, 0, DD_BLOCK_SIZE))
			draft->fate = DD_FATE_ZERO;
		else /* its fingerprint is what keeps a protected block private */
			draft->buffer.wanted = hash || draft->protect;
		left -= bytes;
		offset = 0;
	}
	return 0;
}

static int take_data(struct dd_request *req, struct dd_cursor *cursor)
{
	const bool hash = dd_setting(req->io->base, DD_SET_POLICY) != DD_POLICY_OFF;
	int err;

	if (cursor->nowait && (req->sector | req->sectors) % DD_BLOCK_SECTORS)
		return -EAGAIN;
	err = copy_data(req, cursor, hash) ?:
	      dd_buffers_hash(req->io->base, &req->buffers, hash ? req->sectors / DD_BLOCK_SECTORS : 0);
	/*
	 * Links come first, so that data which this request moves is still found. But short of
	 * space, a link must not make a block shared that could be overwritten.
	 */
	if (!err && req->reclaimed)
		err = dd_place_over_old(req, cursor);
	if (!err)
		req->stage = DD_STAGE_HASHED;
	return err;
}

static void count_fates(struct dd_request *req)
{
	unsigned int fates[DD_FATE_NEW + 1] = {}, redirected = 0, duplicates;
	const enum dd_category category = req->sighting.selection.category;
	struct dd_io *io = req->io;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		fates[draft->fate]++;
		redirected += draft->fate == DD_FATE_NEW && dd_entry_is(draft->old, DD_MAPPED);
	}
	duplicates = fates[DD_FATE_KEPT] + fates[DD_FATE_LINKED] + fates[DD_FATE_REPEAT];
	dd_count(io->base, DD_STAT_BLOCKS_NEW, fates[DD_FATE_NEW]);
	dd_count(io->base, DD_STAT_BLOCKS_IN_PLACE, fates[DD_FATE_IN_PLACE]);
	dd_count(io->base, DD_STAT_BLOCKS_ZERO, fates[DD_FATE_ZERO]);
	dd_count(io->base, DD_STAT_BLOCKS_DUPLICATE, duplicates);
	dd_count(io->base, DD_STAT_BLOCKS_REDIRECTED, redirected);
	if (!bio_has_data(req->bio))
		return;

	trace_dedup_category(io->base, req->stream, req->sector, category, fates[DD_FATE_NEW],
			     fates[DD_FATE_IN_PLACE], duplicates, fates[DD_FATE_ZERO]);
	if (duplicates && !fates[DD_FATE_NEW] && !fates[DD_FATE_IN_PLACE])
		dd_count(io->base, DD_STAT_WRITES_REMOVED, 1);
	if (category != DD_CATEGORY_UNIQUE)
		dd_count(io->base, DD_STAT_CATEGORY_1 + category - DD_CATEGORY_I, 1);
	dd_stream_written(io->lookup, req->stream, duplicates);
}

static void published(struct dd_request *req)
{
	count_fates(req);
	dd_heat_write(req->io->lookup, dd_piece_first(req), dd_piece_blocks(req));
	dd_changes_note(req->io->lookup, dd_piece_first(req), dd_piece_blocks(req));
}

static void lacked_space(struct dd_request *req)
{
	/* Zeroing part of a shared block takes space, and a discard must not need any. */
	if (bio_op(req->bio) == REQ_OP_DISCARD && req->reclaimed) {
		dd_piece_done(req, BLK_STS_OK);
		return;
	}
	dd_lock_release(&req->io->locks, &req->lock);
	dd_full_await(req);
}

const struct dd_write_ops dd_bio_ops = { take_data, published, dd_piece_done, lacked_space };
