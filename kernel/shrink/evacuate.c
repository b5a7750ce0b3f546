// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/highmem.h>

#include <dm-dedup/pack.h>

#include "base/device.h"
#include "control/task.h"
#include "control/walk.h"
#include "io/proof.h"
#include "lookup/changes.h"
#include "lookup/packs.h"
#include "meta/alloc.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "request/draft.h"
#include "shrink/evacuate.h"
#include "shrink/forward.h"

/* Below this, writers would soon lack the blocks that are about to be freed. */
#define LITTLE_ROOM (4 * DD_WRITE_BLOCKS)

/* A draft's old block, or the pack of that. */
static dd_physical_t original_of(const struct dd_draft *draft)
{
	const dd_physical_t old = dd_draft_old(draft);

	return dd_is_packed(old.n) ? dd_physical(dd_pack_of(old.n)) : old;
}

static dd_physical_t place_in_copy(const struct dd_draft *draft, dd_physical_t copy)
{
	return dd_physical_add(copy, dd_draft_old(draft).n - original_of(draft).n);
}

/* Links the draft to its original's copy, if there is one. Unless that is proven, it is to be compared. */
static int follow_forward(struct dd_request *req, struct dd_cursor *cursor, struct dd_draft *draft)
{
	struct dd_forwards *forwards = dd_task_context(req);
	const dd_physical_t copy = dd_forward_of(forwards, original_of(draft), draft->buffer.tag);
	int result;

	if (!copy.n || dd_damage_of(&req->io->meta->damage, dd_home_of(copy)))
		return 0;
	draft->candidate = place_in_copy(draft, copy);
	draft->by_hint = true;
	result = dd_draft_link(req->io, cursor, draft);
	draft->unproven = result > 0 && !dd_forward_is_proven(forwards, original_of(draft));
	return result == -EBUSY ? 0 : min(result, 0);
}

static int follow_forwards(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_meta *meta = req->io->meta;
	struct dd_draft *draft;
	int err = 0;

	dd_for_each_draft(draft, req) {
		draft->buffer.source = dd_draft_old(draft);
		if (!dd_entry_refers(draft->old) || !dd_is_in_tail(meta, dd_draft_old(draft)))
			dd_draft_keep(draft);
		else if (dd_damage_of(&meta->damage, dd_home_of(dd_draft_old(draft))))
			err = -EIO;
		else if (!draft->protect)
			err = follow_forward(req, cursor, draft);
		if (err)
			return err;
		draft->buffer.wanted = draft->unproven;
	}
	return dd_buffers_read(req->io->lookup, &req->buffers, dd_piece_blocks(req)) ?:
	       dd_drafts_prove(req, cursor);
}

static int transfer_pack(struct dd_base *base, blk_opf_t opf, dd_physical_t pack, void *image)
{
	const unsigned int length = dd_pack_length(pack.n);
	struct dd_batch batch;

	dd_batch_init(&batch, base, base->data, opf);
	dd_batch_add_mapped(&batch, dd_pack_head(pack.n), image, length, length);
	if (!dd_batch_wait(&batch))
		return 0;
	return batch.status == BLK_STS_NOSPC ? -ENOSPC : -EIO;
}

static int read_sound_pack(struct dd_meta *meta, dd_physical_t pack, void *image)
{
	if (transfer_pack(meta->base, REQ_OP_READ, pack, image))
		return -EIO;
	invalidate_kernel_vmap_range(image, DD_PACK_BYTES);
	if (!dd_pack_fault(image, pack.n))
		return 0;
	dd_count(meta->base, DD_STAT_CHECK_FAILURES, 1);
	dd_damage_set(meta, dd_home_of(pack), DD_FLAW_DIFFERS);
	return -EIO;
}

/* Its checksums cover its address. */
static noinline_for_stack void seal_again(void *image, dd_physical_t pack)
{
	const struct dd_pack_header *header = image;
	u64 fingerprints[DD_PACK_PLACES];
	unsigned int place;

	for (place = 0; place < header->places; place++)
		fingerprints[place] = dd_pack_fingerprint(image, place);
	dd_pack_seal(image, pack.n, header->hash, fingerprints, header->places,
		     le32_to_cpu(header->frame_bytes));
}

/* From the table, since the header's fingerprints may be of an earlier hash. */
static int copy_anchors(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t from,
			dd_physical_t to)
{
	unsigned int i;
	int err = 0;

	for (i = 0; !err && i < dd_pack_length(from.n); i++) {
		bool trusted;
		u64 anchor = dd_fingerprint_read(meta, cursor, dd_physical_add(dd_home_of(from), i), &trusted);

		if (!trusted)
			anchor = 0;
		err = dd_fingerprints_record(meta, cursor, dd_physical_add(dd_home_of(to), i), &anchor, 1, true);
	}
	return err;
}

/* The draft gets the copy's first reference, and the task gives that back if it fails. */
static int copy_pack(struct dd_request *req, struct dd_cursor *cursor, struct dd_draft *draft)
{
	struct dd_forwards *forwards = dd_task_context(req);
	struct dd_pack_header *image = dd_forwards_image(forwards);
	const dd_physical_t original = original_of(draft);
	struct dd_pack_shape shape = { .length = dd_pack_length(original.n), .references = 1 };
	struct dd_meta *meta = req->io->meta;
	dd_physical_t copy;
	int err;

	dd_forward_begin(forwards, original, draft->buffer.tag);
	err = read_sound_pack(meta, original, image);
	shape.places = image->places;
	err = err ?: dd_commit_make_room(meta, cursor) ?: dd_alloc_pack(meta, cursor, &shape, &draft->flight);
	if (err)
		return err;
	copy = dd_physical(dd_packed_address(draft->flight.first.n, shape.length, 0));
	draft->fate = DD_FATE_LINKED;
	draft->new = dd_entry_for(place_in_copy(draft, copy));
	draft->has_reference = true;

	seal_again(image, copy);
	err = transfer_pack(meta->base, REQ_OP_WRITE | REQ_BACKGROUND, copy, image);
	dd_commit_data_written(meta);
	dd_packs_forget(&req->io->lookup->packs, copy);
	err = err ?: copy_anchors(meta, cursor, original, copy);
	if (err)
		return err;
	dd_inflight_end(&meta->inflight, &draft->flight);
	dd_forward_finish(forwards, original, copy);
	dd_count(meta->base, DD_STAT_BLOCKS_MOVED, shape.length);
	return 0;
}

/* Has the draft repeat the first of the task's that has its original. */
static int join_leader(struct dd_request *req, struct dd_cursor *cursor, struct dd_draft *draft)
{
	struct dd_draft *leader;

	dd_for_each_draft(leader, req) {
		if (leader == draft)
			break;
		if (leader->protect || leader->buffer.tag != draft->buffer.tag ||
		    original_of(leader).n != original_of(draft).n)
			continue;
		if (dd_entry_is(draft->old, DD_PACKED)) {
			/* One that was only compared vouches for no other place. */
			if (leader->fate != DD_FATE_LINKED || leader->unproven)
				continue;
			draft->new = dd_entry_for(place_in_copy(draft, dd_physical(dd_pack_of(leader->new.stored))));
			draft->fate = DD_FATE_LINKED;
			draft->has_reference = !dd_ref_repeat(req->io->meta, cursor, dd_draft_target(draft));
			return draft->has_reference ? 0 : -EIO;
		}
		if (leader->fate == DD_FATE_OPEN) {
			draft->leader = leader;
			draft->fate = DD_FATE_REPEAT;
			break;
		}
	}
	return 0;
}

/* What stays open is written as new. So is a protected block, which shares nothing. */
static int choose_evacuees(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft;
	int err;

	cursor->evacuates = true;
	err = follow_forwards(req, cursor);
	dd_for_each_draft(draft, req) {
		if (err || draft->fate != DD_FATE_OPEN || draft->protect)
			continue;
		draft->unproven = false;
		if (dd_entry_is(draft->old, DD_PACKED)) {
			err = join_leader(req, cursor, draft);
			if (!err && draft->fate == DD_FATE_OPEN)
				err = copy_pack(req, cursor, draft);
		} else if (dd_forward_begin(dd_task_context(req), original_of(draft), draft->buffer.tag)) {
			err = join_leader(req, cursor, draft);
		}
	}
	return err ?: dd_task_fetch(req, cursor);
}

static void evacuated(struct dd_request *req)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		const bool is_copied = draft->fate == DD_FATE_NEW;

		if (dd_entry_is(draft->old, DD_MAPPED) && !draft->protect && (is_copied || draft->unproven))
			dd_forward_finish(dd_task_context(req), original_of(draft), dd_draft_target(draft));
		dd_count(req->io->base, DD_STAT_BLOCKS_MOVED, is_copied);
	}
	if (req->changes_map)
		dd_changes_note(req->io->lookup, dd_piece_first(req), dd_piece_blocks(req));
}

static const struct dd_write_ops evacuate_ops = {
	choose_evacuees, evacuated, dd_task_ended, dd_task_lacked_space, true
};

int dd_answer_evacuate(struct dd_control *control, const struct dd_message *message)
{
	const struct dd_share_run *run, *end = message->run + message->runs;
	struct dd_forwards *forwards;
	int err = 0;

	for (run = message->run; run < end && !err; run++)
		err = dd_check_range(control, run->logical, run->count);
	if (err || !dd_has_tail(control->meta))
		return err;
	forwards = dd_forwards_get(control);
	if (!forwards)
		return -ENOMEM;
	for (run = message->run; run < end && !err; run++)
		err = dd_task_run(control, &evacuate_ops, dd_logical(run->logical), run->count, forwards);
	/* Until the next commit, what has moved counts twice. */
	if (dd_space_room(control->meta, DD_USE_DATA) < LITTLE_ROOM)
		dd_chores_wait_or_stall(control->meta, DD_CHORES_RECLAIM);
	if (err)
		dd_damage_commit(control->meta);
	return err;
}
