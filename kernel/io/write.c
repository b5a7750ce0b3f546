// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/compat.h"
#include "base/device.h"
#include "base/mode.h"
#include "io/dedupe.h"
#include "io/intake.h"
#include "io/place.h"
#include "io/proof.h"
#include "io/publish.h"
#include "io/write.h"
#include "lookup/claim.h"
#include "lookup/stream.h"
#include "meta/commit.h"
#include "meta/group.h"
#include "meta/schedule.h"
#include "request/draft.h"
#include "request/lock.h"
#include "upkeep/passdown.h"

/*
 * A write that is held up claims its end as a turn, and one that starts there follows it. So those of
 * one stream get their blocks in order, and go below one at a time.
 */
static void take_turn(struct dd_request *req)
{
	if (dd_is_admitted(&req->ticket) && !dd_claim_is_held(&req->turn) && !req->passed_turn)
		dd_claim_try(&req->io->turns, &req->turn, &req->party, req->end);
}

static void pass_turn(struct dd_request *req)
{
	HLIST_HEAD(followers);

	req->passed_turn = true;
	if (!dd_claim_is_held(&req->turn))
		return;
	dd_claim_release(&req->io->turns, &req->turn, &followers);
	dd_wake_parties(&followers);
}

static int await_turn(struct dd_request *req)
{
	if (req->stage != DD_STAGE_HASHED)
		return 0;
	req->stage = DD_STAGE_IN_TURN;
	if (!dd_claim_may_exist(&req->io->turns, req->sector))
		return 0;
	req->party.wanted = req->sector;
	req->followed = &req->io->turns;
	return -EINPROGRESS;
}

static bool has_open_drafts(struct dd_request *req)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req)
		if (draft->fate == DD_FATE_OPEN)
			return true;
	return false;
}

static bool yields_to_commits(struct dd_request *req)
{
	return req->ticket.background && dd_commits_need_the_device(req->io->meta);
}

static int admits_writes(struct dd_base *base)
{
	if (!dd_is_writable(base))
		return -EIO;
	return dd_is_stalled(base) ? -ENOSPC : 0;
}

/* Decides each draft's fate. If it has to start again, each stage skips what is done. */
static int plan(struct dd_request *req, struct dd_cursor *cursor)
{
	int err = admits_writes(req->io->base);

	if (req->stage == DD_STAGE_BEGUN) {
		err = err ?: dd_find_entries(req, cursor->nowait);
		err = err ?: req->ops->take_data(req, cursor);
	}
	err = err ?: await_turn(req);
	err = err ?: dd_choose_duplicates(req, cursor);
	/* One that is all duplicates keeps nobody waiting while it compares them. */
	if (!err && req->stage == DD_STAGE_SELECTED && !has_open_drafts(req))
		pass_turn(req);
	err = err ?: dd_prove_duplicates(req, cursor);
	err = err ?: dd_place(req, cursor);
	err = err ?: dd_record_early(req, cursor);
	if (!err && cursor->nowait && yields_to_commits(req))
		err = -EAGAIN;
	return dd_is_writable(req->io->base) ? err : -EIO;
}

static void advance(struct dd_request *req, bool nowait);

/* Only a thread that is done with all else lets them go on itself, which bounds its stack. */
static void wake_followers(struct hlist_head *followers, bool at_once)
{
	struct hlist_node *next;
	struct dd_request *req;

	hlist_for_each_entry_safe(req, next, followers, party.following) {
		if (at_once && dd_is_short(req) && !req->ticket.background)
			advance(req, true);
		else
			dd_request_wake(req);
	}
}

enum context {
	ATOMIC,
	BUSY_THREAD,
	IDLE_THREAD,
};

/* A thin device may have grown, or have had blocks back. An overwrite says so only if one was refused. */
static void note_acceptance(struct dd_request *req)
{
	struct dd_refusals *refusals = &req->io->base->refusals;

	if (!req->fates[DD_FATE_NEW] &&
	    !(req->fates[DD_FATE_IN_PLACE] && READ_ONCE(refusals->of_overwrites)))
		return;
	WRITE_ONCE(refusals->of_data, false);
	dd_space_freed(req->io->meta);
}

/* The device may have given room to a part of the write, which the next try will not use. */
static void note_refusal(struct dd_request *req)
{
	struct dd_draft *draft;

	WRITE_ONCE(req->io->base->refusals.of_overwrites, !req->fates[DD_FATE_NEW]);
	WRITE_ONCE(req->io->base->refusals.of_data, true);
	dd_for_each_draft(draft, req)
		if (draft->fate == DD_FATE_NEW)
			dd_passdown_mark(req->io->meta, dd_draft_target(draft));
}

static void start_over_for_space(struct dd_request *req)
{
	dd_passdown_sweep(req->io->meta);
	if (req->forced)
		dd_commit_expect(req->io->meta);
	req->forced = false;
	req->ops->lacked_space(req);
}

static void finish(struct dd_request *req, enum context context)
{
	struct dd_cursor cursor = { .nowait = context == ATOMIC };
	const blk_status_t status = dd_publish(req, &cursor);
	HLIST_HEAD(followers);

	if (status == BLK_STS_NOSPC)
		note_refusal(req);
	dd_release(req, &cursor, &followers);
	if (READ_ONCE(req->io->base->refusals.of_data) && !status && context != ATOMIC)
		note_acceptance(req);
	if (status == BLK_STS_NOSPC)
		start_over_for_space(req);
	else
		req->ops->ended(req, status);
	wake_followers(&followers, context == IDLE_THREAD);
}

static void run_finish(struct work_struct *work)
{
	finish(dd_request_of(work), IDLE_THREAD);
}

/* The thread may be one that the device needs, so this must not wait for I/O. */
static bool may_finish_here(struct dd_request *req)
{
	return dd_completion_may_sleep() && dd_is_admitted(&req->ticket) && dd_is_short(req) &&
	       req->recorded && !req->batch.status && !dd_publish_may_wait(req);
}

static void stored(struct dd_batch *batch)
{
	struct dd_request *req = container_of(batch, struct dd_request, batch);

	/* Before anything can point to this data, and before the write is acknowledged. */
	if (!req->forced || batch->status)
		dd_commit_data_written(req->io->meta);
	if (dd_publish_is_atomic(req))
		finish(req, ATOMIC);
	else if (may_finish_here(req))
		finish(req, BUSY_THREAD);
	else
		dd_request_continue(req, DD_QUEUE_FINISH, run_finish);
}

/*
 * An overwrite under entries that are durable needs only its own data to be. A device that has a cache
 * and no FUA would be flushed instead, and only the commit may do that.
 */
static bool may_force(struct dd_request *req)
{
	struct block_device *data = req->io->base->data;

	return req->durable && bio_op(req->bio) == REQ_OP_WRITE && req->has_durable_entries &&
	       req->fates[DD_FATE_IN_PLACE] == dd_piece_blocks(req) && !req->changes_map &&
	       req->recorded && !READ_ONCE(req->io->meta->damage.has_changed) &&
	       (bdev_fua(data) || !bdev_write_cache(data));
}

static void add_drafts(struct dd_request *req, bool yields)
{
	const unsigned int step = queue_max_sectors(bdev_get_queue(req->batch.bdev)) / DD_BLOCK_SECTORS;
	unsigned int left = dd_piece_blocks(req), until_yield = 0;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		if (dd_draft_is_written(draft)) {
			if (yields && !until_yield--) {
				dd_batch_send(&req->batch);
				dd_commit_let_pass(req->io->meta);
				until_yield = max(step, 1U) - 1;
			}
			dd_batch_add(&req->batch, dd_draft_target(draft).n, draft->buffer.data, left);
		}
		left--;
	}
	dd_batch_send(&req->batch);
}

/* Returns false if there is nothing to write. */
static bool store(struct dd_request *req, bool nowait)
{
	const blk_opf_t hints = REQ_SYNC | REQ_IDLE | REQ_META | REQ_PRIO | REQ_BACKGROUND;
	blk_opf_t opf = REQ_OP_WRITE | (req->bio ? req->bio->bi_opf & hints : REQ_BACKGROUND);
	struct dd_io *io = req->io;
	struct blk_plug plug;

	if (may_force(req)) {
		req->forced = true;
		opf |= REQ_FUA;
		dd_commit_excuse(io->meta);
	}
	dd_batch_init(&req->batch, io->base, io->base->data, opf);
	if (!req->fates[DD_FATE_NEW] && !req->fates[DD_FATE_IN_PLACE]) {
		pass_turn(req);
		return false;
	}
	req->batch.origin = req->bio;
	if (dd_piece_blocks(req) == 1)
		req->batch.single = &req->single;
	blk_start_plug(&plug);
	add_drafts(req, !nowait && yields_to_commits(req));
	blk_finish_plug(&plug);
	pass_turn(req);
	dd_batch_submit(&req->batch, stored);
	return true;
}

static void give_up(struct dd_request *req, struct dd_cursor *cursor, int err)
{
	HLIST_HEAD(followers);

	pass_turn(req);
	dd_record_undo(req, cursor);
	dd_release(req, cursor, &followers);
	wake_followers(&followers, false);
	/* Some of the writes that were merged may fit the quota. */
	if (err == -ENOSPC || (err == -EDQUOT && req->merged)) {
		req->ops->lacked_space(req);
		return;
	}
	dd_count(req->io->base, DD_STAT_QUOTA_ERRORS, err == -EDQUOT);
	req->ops->ended(req, err == -EDQUOT ? BLK_STS_NOSPC : BLK_STS_IOERR);
}

static void run_stalled(struct work_struct *work)
{
	advance(dd_request_of(work), false);
}

static void prepare_to_stall(struct dd_request *req)
{
	take_turn(req);
	dd_request_aim(req, req->ticket.background ? DD_QUEUE_WRITEBACK : DD_QUEUE_STALLED,
		       run_stalled);
}

/* The thread may be one that the device needs, so it goes on only if there is nothing to store. */
static void targets_read(struct dd_batch *batch)
{
	struct dd_request *req = container_of(batch, struct dd_request, batch);

	dd_proof_judge(req);
	if (dd_completion_may_sleep() && !has_open_drafts(req))
		advance(req, true);
	else
		dd_request_wake(req);
}

/* Plans, stores and finishes. */
static void advance(struct dd_request *req, bool nowait)
{
	struct dd_cursor cursor = { .nowait = nowait, .background = req->ticket.background };
	int err;

	do {
		err = plan(req, &cursor);
		if (err && err != -EINPROGRESS && (!nowait || err == -EDQUOT)) {
			give_up(req, &cursor, err);
			return;
		}
		/* What has no thread holds no page, unless its I/O is on the way. */
		dd_cursor_release(req->io->meta, &cursor);
		if (err || !req->changes_map)
			dd_release_leaves(req);
		if (err)
			prepare_to_stall(req);
		if (err == -EINPROGRESS && dd_claim_follow(req->followed, &req->party))
			return;
	} while (err == -EINPROGRESS);

	/* A real error comes again there, where it can be cleaned up. */
	if (err == -EAGAIN && dd_proof_prepare(req))
		dd_proof_read(req, targets_read);
	else if (err)
		dd_request_wake(req);
	else if (store(req, nowait))
		return;
	else if (nowait && dd_publish_may_wait(req))
		dd_request_continue(req, DD_QUEUE_FINISH, run_finish);
	else
		finish(req, BUSY_THREAD);
}

static void begin(struct dd_request *req)
{
	req->leaves[0] = NULL;
	req->leaves[1] = NULL;
	req->stage = DD_STAGE_BEGUN;
	req->sighting = (struct dd_sighting){};
	req->party.owner = req->ticket.owner;
	req->turn = (struct dd_claim){};
	req->passed_turn = false;
	req->needs_reading = false;
	req->has_read = false;
	req->recorded = false;
	req->may_gather = true;
	req->gathered = 0;
	req->cohort = dd_cohort_enter(req->io->meta);
}

void dd_write_piece(struct dd_request *req)
{
	dd_commit_throttle_groups(req->io->meta);
	INIT_LIST_HEAD(&req->buffers);
	if (dd_is_admitted(&req->ticket))
		dd_pool_take(&req->io->write_pool, dd_piece_blocks(req), &req->buffers);
	else
		dd_pool_get(&req->io->write_pool, dd_piece_blocks(req), &req->buffers);
	begin(req);
	advance(req, false);
}

/* Otherwise it leaves the write to its work. */
static bool try_begin(struct dd_request *req)
{
	INIT_LIST_HEAD(&req->buffers);
	if (dd_groups_are_crowded(req->io->meta) ||
	    !dd_pool_try(&req->io->write_pool, dd_piece_blocks(req), &req->buffers)) {
		dd_request_wake(req);
		return false;
	}
	begin(req);
	return true;
}

void dd_write_at_once(struct dd_request *req)
{
	if (try_begin(req))
		advance(req, true);
}

void dd_write_elsewhere(struct dd_request *req)
{
	if (!try_begin(req))
		return;
	prepare_to_stall(req);
	dd_request_wake(req);
}

void dd_write_run(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	if (dd_lock_acquire(&req->io->locks, &req->lock))
		dd_write_piece(req);
}
