// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/device.h"
#include "base/mode.h"
#include "io/dedupe.h"
#include "io/draft.h"
#include "io/intake.h"
#include "io/lock.h"
#include "io/place.h"
#include "io/publish.h"
#include "io/write.h"
#include "lookup/claim.h"
#include "lookup/stream.h"
#include "meta/commit.h"
#include "meta/group.h"
#include "meta/schedule.h"

/* Decides each draft's fate. If it has to start again, each stage skips what is done. */
static int plan(struct dd_request *req, struct dd_cursor *cursor)
{
	int err = dd_is_writable(req->io->base) ? 0 : -EIO;

	if (req->stage == DD_STAGE_BEGUN) {
		err = err ?: dd_find_entries(req, cursor->nowait);
		err = err ?: req->ops->take_data(req, cursor);
	}
	err = err ?: dd_deduplicate(req, cursor);
	err = err ?: dd_place(req, cursor);
	return dd_is_writable(req->io->base) ? err : -EIO;
}

static void advance(struct dd_request *req, bool nowait);

/* Only a thread that is done with all else lets them go on itself, which bounds its stack. */
static void wake_followers(struct hlist_head *followers, bool at_once)
{
	struct hlist_node *next;
	struct dd_request *req;

	hlist_for_each_entry_safe(req, next, followers, follower.node) {
		if (at_once && dd_commit_has_room(req->io->meta))
			advance(req, true);
		else
			dd_request_wake(req);
	}
}

static void finish(struct dd_request *req, bool is_last_job)
{
	struct dd_cursor cursor = {};
	const blk_status_t status = dd_publish(req, &cursor);
	HLIST_HEAD(followers);

	dd_release(req, &cursor, &followers);
	req->ops->ended(req, status);
	wake_followers(&followers, is_last_job);
}

static void run_finish(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	/* Before anything can point to this data, and before the write is acknowledged. */
	dd_commit_data_written(req->io->meta);
	finish(req, true);
}

static void run_unwritten(struct work_struct *work)
{
	finish(dd_request_of(work), true);
}

static void stored(struct dd_batch *batch)
{
	dd_request_continue(container_of(batch, struct dd_request, batch), DD_QUEUE_FINISH,
			    run_finish);
}

/* Returns false if there is nothing to write. */
static bool store(struct dd_request *req)
{
	const blk_opf_t hints = REQ_SYNC | REQ_IDLE | REQ_META | REQ_PRIO | REQ_BACKGROUND;
	unsigned int left = dd_piece_blocks(req);
	struct dd_io *io = req->io;
	struct dd_draft *draft;
	struct blk_plug plug;
	bool any;

	dd_batch_init(&req->batch, io->base, io->base->data,
		      REQ_OP_WRITE | (req->bio ? req->bio->bi_opf & hints : REQ_BACKGROUND));
	req->batch.origin = req->bio;
	blk_start_plug(&plug);
	dd_for_each_draft(draft, req) {
		if (dd_draft_is_written(draft))
			dd_batch_add(&req->batch, dd_draft_target(draft).n, draft->buffer.data, left);
		left--;
	}
	any = req->batch.open;
	if (any)
		dd_batch_submit(&req->batch, stored);
	blk_finish_plug(&plug);
	return any;
}

static void give_up(struct dd_request *req, struct dd_cursor *cursor, int err)
{
	HLIST_HEAD(followers);

	dd_release(req, cursor, &followers);
	wake_followers(&followers, false);
	if (err == -ENOSPC)
		req->ops->lacked_space(req);
	else
		req->ops->ended(req, BLK_STS_IOERR);
}

static void run_stalled(struct work_struct *work)
{
	advance(dd_request_of(work), false);
}

/* Plans, stores and finishes. */
static void advance(struct dd_request *req, bool nowait)
{
	struct dd_cursor cursor = { .nowait = nowait };
	struct dd_io *io = req->io;
	int err;

	while ((err = plan(req, &cursor)) == -EINPROGRESS) {
		dd_cursor_release(io->meta, &cursor);
		dd_request_aim(req, DD_QUEUE_STALLED, run_stalled);
		if (dd_claim_follow(&io->lookup->claims, &req->follower))
			return;
	}
	if (err && !nowait) {
		give_up(req, &cursor, err);
		return;
	}
	dd_cursor_release(io->meta, &cursor);
	/* A real error comes again there, where it can be cleaned up. */
	if (err)
		dd_request_continue(req, DD_QUEUE_STALLED, run_stalled);
	else if (store(req))
		return;
	else if (nowait && dd_publish_may_wait(req))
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
	req->cohort = dd_cohort_enter(req->io->meta);
	advance(req, nowait);
}

void dd_write_piece(struct dd_request *req)
{
	dd_commit_throttle(req->io->meta);
	INIT_LIST_HEAD(&req->buffers);
	dd_pool_get(&req->io->write_pool, dd_piece_blocks(req), &req->buffers);
	begin(req, false);
}

bool dd_write_at_once(struct dd_request *req)
{
	INIT_LIST_HEAD(&req->buffers);
	if (!dd_commit_has_room(req->io->meta) ||
	    !dd_pool_try(&req->io->write_pool, dd_piece_blocks(req), &req->buffers))
		return false;
	begin(req, true);
	return true;
}

void dd_write_run(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	if (dd_lock_acquire(&req->io->locks, &req->lock))
		dd_write_piece(req);
}
