// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/device.h"
#include "base/hash.h"
#include "base/mode.h"
#include "io/proof.h"
#include "lookup/packs.h"
#include "lookup/readcache.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/refcount.h"

int dd_draft_link(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft)
{
	u8 key[DD_DIGEST_SIZE] = {};
	const u8 *digest = draft->unproven ? key : draft->buffer.digest;
	int result;

	if (draft->by_hint && !dd_groups_reach(io->meta, draft->candidate))
		return 0;
	memcpy(key, draft->buffer.digest, DD_KEY_SIZE);
	result = dd_commit_make_room(io->meta, cursor) ?:
		 dd_ref_link(io->meta, cursor, draft->candidate, draft->by_hint ? NULL : digest);
	if (result > 0) {
		draft->fate = DD_FATE_LINKED;
		draft->new = dd_entry_for(draft->candidate);
		draft->has_reference = true;
	}
	return result;
}

int dd_draft_unreference(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft)
{
	int result;

	if (!draft->has_reference || !dd_is_writable(io->base))
		return 0;
	draft->has_reference = false;
	result = dd_ref_put(io->meta, cursor, dd_draft_target(draft));
	if (result >= 0 || result == -EBUSY)
		return 0;
	return dd_stop_writing(io->base, "a reference count cannot be read");
}

static bool awaits_proof(const struct dd_draft *draft)
{
	return draft->unproven && !draft->compared &&
	       (draft->fate == DD_FATE_KEPT || draft->fate == DD_FATE_LINKED);
}

static bool is_doubted(struct dd_io *io, const struct dd_draft *draft)
{
	return draft->by_hint && READ_ONCE(io->lookup->ranges.any_protected);
}

static noinline_for_stack u64 packed_fingerprint(struct dd_io *io, dd_physical_t block)
{
	struct dd_pack_listing listing;

	if (dd_pack_list(io->lookup, block, true, &listing) < 0 || dd_pack_place(block.n) >= listing.places)
		return 0;
	return listing.fingerprints[dd_pack_place(block.n)];
}

/*
 * A hint may be older than the range that now protects its block, or than its passing to another domain,
 * and so may a stale page.
 */
static bool may_be_protected(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft)
{
	const dd_physical_t target = dd_draft_target(draft);
	bool trusted = true;
	u64 stored;

	if (!is_doubted(io, draft) || (dd_is_packed(target.n) && !io->base->is_pool))
		return false;
	if (dd_block_is_foreign(io->meta, cursor, target))
		return draft->buffer.tag > 1;
	if (!draft->buffer.hashed && dd_buffer_hash(io->base, &draft->buffer))
		return true;
	stored = dd_is_packed(target.n) ? packed_fingerprint(io, target) :
					  dd_fingerprint_read(io->meta, cursor, target, &trusted);
	return stored != dd_fingerprint_of(draft->buffer.digest) || !trusted;
}

/* The index says what was written to the target, so another key there means that it has decayed. */
static void note_mismatch(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft,
			  struct dd_buffer *copy)
{
	if (draft->by_hint || dd_buffer_hash(io->base, copy) ||
	    dd_digest_key(copy->digest) == dd_digest_key(draft->buffer.digest))
		return;
	/* The stored one may have lapsed, and a bad block's is what a backup is judged by. */
	if (dd_is_writable(io->base))
		dd_fingerprint_renew(io->meta, cursor, dd_draft_target(draft),
				     dd_buffer_fingerprint(&draft->buffer, false));
	dd_damage_set(io->meta, dd_draft_target(draft), DD_FLAW_DIFFERS);
}

static struct dd_draft *next_unproven(struct dd_draft *draft)
{
	do {
		draft = list_next_entry(draft, buffer.node);
	} while (!awaits_proof(draft));
	return draft;
}

/* Compares the next @count blocks after *@from with their targets, and moves past them. */
static int compare_some(struct dd_request *req, struct dd_cursor *cursor, struct dd_draft **from,
			unsigned int count)
{
	struct dd_io *io = req->io;
	struct dd_draft *draft = *from;
	struct dd_buffer *copy;
	LIST_HEAD(copies);
	bool readable;
	int err = 0;

	dd_pool_get(&io->base->compare_pool, count, &copies);
	list_for_each_entry(copy, &copies, node) {
		draft = next_unproven(draft);
		copy->source = dd_draft_target(draft);
		copy->tag = draft->buffer.tag;
		copy->wanted = true;
	}
	/* A block that cannot be read is no match, and the write stores a good copy. */
	readable = !dd_buffers_read(io->lookup, &copies, count);
	dd_count(io->base, DD_STAT_BLOCKS_COMPARED, count);

	list_for_each_entry(copy, &copies, node) {
		draft = next_unproven(*from);
		*from = draft;
		if (!readable || !dd_blocks_are_equal(copy->data, draft->buffer.data)) {
			dd_count(io->base, DD_STAT_COMPARE_MISMATCHES, 1);
			if (readable)
				note_mismatch(io, cursor, draft, copy);
		} else if (!may_be_protected(io, cursor, draft)) {
			continue;
		}
		err = dd_draft_unreference(io, cursor, draft) ?: err;
		draft->fate = DD_FATE_OPEN;
	}
	dd_pool_put(&io->base->compare_pool, &copies);
	return err;
}

bool dd_proof_prepare(struct dd_request *req)
{
	struct dd_io *io = req->io;
	struct dd_draft *draft;
	unsigned int count = 0;

	if (req->stage != DD_STAGE_SELECTED || !req->needs_reading || !dd_is_short(req))
		return false;
	req->needs_reading = false;
	dd_for_each_draft(draft, req) {
		if (!awaits_proof(draft))
			continue;
		if (dd_entry_is(draft->new, DD_PACKED) || is_doubted(io, draft))
			return false;
		count++;
	}
	INIT_LIST_HEAD(&req->copies);
	req->copy_count = count;
	return count && dd_pool_try(&io->base->compare_pool, count, &req->copies);
}

void dd_proof_read(struct dd_request *req, void (*done)(struct dd_batch *batch))
{
	struct dd_draft *draft = list_entry(&req->buffers, struct dd_draft, buffer.node);
	struct dd_buffer *copy;

	dd_batch_init(&req->batch, req->io->base, req->io->base->data, REQ_OP_READ);
	req->batch.origin = req->bio;
	if (req->copy_count == 1)
		req->batch.single = &req->single;
	list_for_each_entry(copy, &req->copies, node) {
		draft = next_unproven(draft);
		dd_batch_add(&req->batch, dd_draft_target(draft).n, copy->data, req->copy_count);
	}
	dd_batch_submit(&req->batch, done);
}

/* What differs is left to be read again, by a thread that can wait for all that follows from that. */
void dd_proof_judge(struct dd_request *req)
{
	struct dd_draft *draft = list_entry(&req->buffers, struct dd_draft, buffer.node);
	struct dd_buffer *copy;

	list_for_each_entry(copy, &req->copies, node) {
		draft = next_unproven(draft);
		draft->compared = !req->batch.status && !is_doubted(req->io, draft) &&
				  dd_blocks_are_equal(copy->data, draft->buffer.data);
		dd_count(req->io->base, DD_STAT_BLOCKS_COMPARED, draft->compared);
	}
	dd_pool_return(&req->io->base->compare_pool, req->copy_count, &req->copies);
	req->has_read = true;
}

int dd_drafts_prove(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft;
	unsigned int left = 0;
	int err = 0;

	dd_for_each_draft(draft, req) {
		if (awaits_proof(draft) && !draft->by_hint && draft->is_recent &&
		    dd_read_cache_equals(req->io->lookup, dd_draft_target(draft), draft->buffer.data))
			draft->unproven = false;
		left += awaits_proof(draft);
	}
	req->needs_reading = left && cursor->nowait && !req->has_read;
	if (left && cursor->nowait)
		return -EAGAIN;
	draft = list_entry(&req->buffers, struct dd_draft, buffer.node);
	while (left && !err) {
		const unsigned int count = min(left, DD_COMPARE_BLOCKS);

		err = compare_some(req, cursor, &draft, count);
		left -= count;
	}
	/* Read-only, a reference is not given back, and the block must not look linked. */
	return dd_is_writable(req->io->base) ? err : -EIO;
}
