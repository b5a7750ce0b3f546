// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/hash.h"
#include "base/trace.h"
#include "io/full.h"
#include "io/intake.h"
#include "io/place.h"
#include "lookup/budget.h"
#include "lookup/changes.h"
#include "lookup/disks.h"
#include "lookup/heat.h"
#include "lookup/packs.h"
#include "lookup/range.h"
#include "lookup/stream.h"
#include "meta/cache.h"
#include "meta/fingerprint.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/schedule.h"
#include "request/draft.h"
#include "request/lock.h"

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
	req->barred = dd_stream_is_barred(req->io->lookup, span.stream);
	dd_for_each_draft(draft, req) {
		if (logical.n == span.end)
			span = dd_span_at(req->io->lookup, logical);
		draft->protect = span.protect;
		draft->buffer.tag = span.tag;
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
	/* Its own entries cannot change, so a leaf that is durable now has them. */
	req->has_durable_entries = req->durable &&
				   (!req->leaves[0] || dd_map_is_durable(req->leaves[0])) &&
				   (!req->leaves[1] || dd_map_is_durable(req->leaves[1]));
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
	err = dd_block_read(io->lookup, draft->buffer.source, draft->buffer.data) ?:
	      dd_fingerprint_check(io->meta, cursor, &draft->buffer);
	/* Its content is about to change. */
	draft->buffer.hashed = false;
	return err;
}

/* A place in the data of a write, and of those that have been merged into it. */
struct source {
	struct dd_request *req;
	struct bvec_iter iter;
};

/* The rest of the present page, as far as @bytes go. */
static struct bio_vec next_part(struct source *source, unsigned int bytes)
{
	struct bio_vec vec;

	if (!source->iter.bi_size) {
		source->req = source->req->merged;
		source->iter = source->req->bio->bi_iter;
	}
	vec = bio_iter_iovec(source->req->bio, source->iter);
	vec.bv_len = min(vec.bv_len, bytes);
	bio_advance_iter_single(source->req->bio, &source->iter, vec.bv_len);
	return vec;
}

/* It may hash a whole block on the way, if that is wanted. */
static void copy_from(struct source *source, struct dd_buffer *buffer, unsigned int offset,
		      unsigned int bytes, bool may_hash)
{
	while (bytes) {
		struct bio_vec vec = next_part(source, bytes);
		const void *from = bvec_kmap_local(&vec);

		if (may_hash && vec.bv_len == DD_BLOCK_SIZE)
			dd_buffer_copy_and_hash(buffer, from);
		else
			memcpy(buffer->data + offset, from, vec.bv_len);
		kunmap_local(from);
		offset += vec.bv_len;
		bytes -= vec.bv_len;
	}
}

/* SHA-256 comes later, when other CPUs can help. */
static void judge_data(struct dd_base *base, struct dd_draft *draft, bool keyed)
{
	struct dd_buffer *buffer = &draft->buffer;

	if (dd_block_is_zeros(buffer->data)) {
		draft->fate = DD_FATE_ZERO;
		buffer->wanted = false;
	}
	if (!buffer->wanted || base->sha256)
		return;
	if (!buffer->hashed)
		dd_buffer_hash(base, buffer);
	if (keyed && !draft->protect)
		dd_buffer_prove(base, buffer);
}

/* The caller may change its pages at any time, so they are read exactly once, here. */
static int copy_data(struct dd_request *req, struct dd_cursor *cursor, bool hash)
{
	unsigned int offset = req->sector % DD_BLOCK_SECTORS * DD_SECTOR_SIZE;
	unsigned int left = req->sectors * DD_SECTOR_SIZE;
	struct source source = { req, req->bio->bi_iter };
	struct dd_base *base = req->io->base;
	const bool keyed = dd_keys_digests(base) && !req->barred;
	const bool has_data = bio_has_data(req->bio);
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		const unsigned int bytes = min(left, DD_BLOCK_SIZE - offset);

		if (bytes < DD_BLOCK_SIZE && read_old_data(req->io, cursor, draft))
			return -EIO;
		/* Its fingerprint is what keeps a protected block private. */
		draft->buffer.wanted = hash || draft->protect;
		if (has_data)
			copy_from(&source, &draft->buffer, offset, bytes,
				  draft->buffer.wanted && !base->sha256);
		else
			memset(draft->buffer.data + offset, 0, bytes);
		judge_data(base, draft, keyed);
		left -= bytes;
		offset = 0;
	}
	return 0;
}

static int check_quota(struct dd_request *req)
{
	struct dd_draft *draft;
	unsigned int added = 0;

	dd_for_each_draft(draft, req)
		added += draft->fate != DD_FATE_ZERO && !dd_entry_refers(draft->old);
	return !added || dd_disk_has_room(req->io->lookup, dd_piece_first(req), added) ? 0 : -EDQUOT;
}

static int take_data(struct dd_request *req, struct dd_cursor *cursor)
{
	const bool hash = dd_setting(req->io->base, DD_SET_POLICY) != DD_POLICY_OFF;
	int err;

	if (cursor->nowait && (req->sector | req->sectors) % DD_BLOCK_SECTORS)
		return -EAGAIN;
	err = copy_data(req, cursor, hash);
	if (!err && req->io->base->is_pool)
		err = check_quota(req);
	if (!err && req->io->base->sha256)
		err = dd_buffers_hash(req->io->base, &req->buffers, hash ? dd_piece_blocks(req) : 0);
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
	const enum dd_category category = req->sighting.selection.category;
	const unsigned int *fates = req->fates;
	const unsigned int duplicates = fates[DD_FATE_KEPT] + fates[DD_FATE_LINKED] +
					fates[DD_FATE_REPEAT];
	struct dd_io *io = req->io;

	dd_count(io->base, DD_STAT_BLOCKS_NEW, fates[DD_FATE_NEW]);
	dd_count(io->base, DD_STAT_BLOCKS_IN_PLACE, fates[DD_FATE_IN_PLACE]);
	dd_count(io->base, DD_STAT_BLOCKS_ZERO, fates[DD_FATE_ZERO]);
	dd_count(io->base, DD_STAT_BLOCKS_DUPLICATE, duplicates);
	dd_count(io->base, DD_STAT_BLOCKS_REDIRECTED, req->redirected - req->gathered);
	dd_count(io->base, DD_STAT_BLOCKS_GATHERED, req->gathered);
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

/* One of them may need no space, so each is tried again by itself. */
static void unmerge(struct dd_request *first)
{
	struct dd_request *req, *next;

	for (req = first->merged; req; req = next) {
		next = req->merged;
		req->merged = NULL;
		if (req->durable)
			dd_commit_expect(req->io->meta);
		dd_full_await(req);
	}
	first->merged = NULL;
	first->end = bio_end_sector(first->bio);
	dd_request_set_piece(first, first->sector, bio_sectors(first->bio));
}

static void lacked_space(struct dd_request *req)
{
	/* Zeroing part of a shared block takes space, and a discard must not need any. */
	if (bio_op(req->bio) == REQ_OP_DISCARD && req->reclaimed) {
		dd_piece_done(req, BLK_STS_OK);
		return;
	}
	dd_lock_release(&req->io->locks, &req->lock);
	dd_admit_end(&req->io->base->admission, &req->ticket);
	if (req->merged)
		unmerge(req);
	dd_full_await(req);
}

const struct dd_write_ops dd_bio_ops = { take_data, published, dd_piece_done, lacked_space };
