// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "io/discard.h"
#include "io/full.h"
#include "io/write.h"
#include "lookup/changes.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/schedule.h"
#include "request/lock.h"
#include "request/request.h"
#include "upkeep/passdown.h"

/* Unmapping a block costs 1. */
#define LEAF_COST	64
#define ROUND_COST	65536
#define LONGEST_REST	(2UL * HZ)

static void end_rest(struct work_struct *work)
{
	struct dd_trim *trim = container_of(work, struct dd_trim, rest.work);
	struct dd_request *req, *next;
	LIST_HEAD(rested);

	spin_lock(&trim->lock);
	list_splice_init(&trim->resting, &rested);
	spin_unlock(&trim->lock);
	list_for_each_entry_safe(req, next, &rested, node)
		dd_request_queue(req);
}

void dd_trim_init(struct dd_trim *trim)
{
	spin_lock_init(&trim->lock);
	INIT_LIST_HEAD(&trim->resting);
	INIT_DELAYED_WORK(&trim->rest, end_rest);
}

/* Returns how long to rest, if a round is over and there have been other requests. */
static unsigned long end_round(struct dd_io *io)
{
	struct dd_trim *trim = &io->trim;
	u64 requests, worked, start;

	if (atomic_read(&trim->cost) < ROUND_COST)
		return 0;
	atomic_set(&trim->cost, 0);
	worked = atomic64_xchg(&trim->nanoseconds, 0);
	requests = dd_total(io->base, DD_STAT_READ_REQUESTS) +
		   dd_total(io->base, DD_STAT_WRITE_REQUESTS);
	if (xchg(&trim->requests, requests) == requests || dd_mode(io->base) != DD_MODE_RW)
		return 0;

	start = ktime_get_ns();
	dd_chores_wait_or_stall(io->meta, DD_CHORE_COMMIT);
	dd_passdown_drain(io->meta);
	worked += ktime_get_ns() - start;
	return min(nsecs_to_jiffies(2 * worked), LONGEST_REST);
}

/*
 * Most of a trim's work comes later, in the commit and below. Beside other requests it therefore
 * goes in rounds, which keeps their commits short, and rests twice as long as each has taken.
 */
static bool rests(struct dd_request *req)
{
	struct dd_trim *trim = &req->io->trim;
	unsigned long rest;
	bool resting;

	if (bio_sectors(req->bio) <= DD_MAP_SLOTS * DD_BLOCK_SECTORS)
		return false;
	dd_commit_give_way(req->io->meta);
	rest = end_round(req->io);
	spin_lock(&trim->lock);
	resting = rest || !list_empty(&trim->resting);
	if (resting) {
		list_add_tail(&req->node, &trim->resting);
		queue_delayed_work(req->io->base->queues[DD_QUEUE_DISCARD], &trim->rest, rest);
	}
	spin_unlock(&trim->lock);
	return resting;
}

/* Moves to the next piece that may hold data. Returns 1, or 0 at the end, or an error. */
static int next_piece(struct dd_request *req)
{
	const sector_t end = bio_end_sector(req->bio);
	sector_t sector = req->sector, stop;

	for (;;) {
		u64 hole_end;
		int found;

		if (sector >= end)
			return 0;
		found = dd_map_has_leaf(req->io->meta, dd_logical(sector / DD_BLOCK_SECTORS),
					&hole_end);
		if (found < 0)
			return found;
		if (found)
			break;
		sector = hole_end * DD_BLOCK_SECTORS;
	}

	if (sector % DD_BLOCK_SECTORS || end - sector < DD_BLOCK_SECTORS)
		stop = min(end, round_up(sector + 1, (sector_t)DD_BLOCK_SECTORS));
	else
		stop = min(round_down(end, (sector_t)DD_BLOCK_SECTORS),
			   round_up(sector + 1, (sector_t)DD_MAP_SLOTS * DD_BLOCK_SECTORS));
	dd_request_set_piece(req, sector, stop - sector);
	return 1;
}

static int unmap(struct dd_request *req, struct dd_page *leaf)
{
	const u64 end = dd_piece_first(req).n + dd_piece_blocks(req);
	struct dd_io *io = req->io;
	dd_logical_t logical = dd_piece_first(req);
	struct dd_cursor cursor = {};
	bool changed = false;
	int err = 0;

	while (!err && logical.n < end) {
		dd_entry_t entry;
		const unsigned int length = dd_map_extent(leaf, logical, end - logical.n, &entry);

		if (dd_entry_refers(entry)) {
			/* An extent is shorter than a group. */
			const dd_physical_t first = dd_entry_block(entry);

			err = dd_group_open(io->meta, &cursor, dd_group_of(dd_home_of(first))) ?:
			      dd_group_open(io->meta, &cursor,
					    dd_group_of(dd_home_of(dd_physical_add(first, length - 1))));
		}
		if (!err && !dd_entry_is(entry, DD_HOLE)) {
			err = dd_map_publish(io->meta, leaf, logical, DD_HOLE_ENTRY, length);
			atomic_add(length, &io->trim.cost);
			changed = true;
		}
		logical.n += length;
	}
	if (changed)
		dd_changes_note(io->lookup, dd_piece_first(req), dd_piece_blocks(req));
	dd_cursor_release(io->meta, &cursor);
	return err;
}

static void discard_piece(struct dd_request *req)
{
	const u64 start = ktime_get_ns();
	struct dd_io *io = req->io;
	struct dd_page *leaf;
	atomic_t *cohort;
	int err;

	dd_passdown_throttle(io->meta);
	dd_commit_throttle_drops(io->meta, false);
	if (dd_commit_throttle_or_stall(io->meta)) {
		dd_lock_release(&io->locks, &req->lock);
		dd_full_await(req);
		return;
	}
	leaf = dd_map_find(io->meta, dd_piece_first(req));
	if (IS_ERR(leaf)) {
		dd_piece_done(req, BLK_STS_IOERR);
		return;
	}
	cohort = dd_cohort_enter(io->meta);
	err = unmap(req, leaf);
	dd_cohort_leave(cohort);
	dd_page_put(io->meta, leaf);
	atomic_add(LEAF_COST, &io->trim.cost);
	atomic64_add(ktime_get_ns() - start, &io->trim.nanoseconds);

	/* Writes are waiting for this space. */
	if (dd_mode(io->base) == DD_MODE_OUT_OF_SPACE)
		dd_chores_kick(io->meta, DD_CHORES_RECLAIM);
	dd_piece_done(req, errno_to_blk_status(err));
}

void dd_discard_run(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	if (!req->sectors) {
		int more;

		if (rests(req))
			return;
		more = next_piece(req);
		if (more <= 0) {
			dd_request_finish(req, errno_to_blk_status(more));
			return;
		}
	}
	if (!dd_lock_acquire(&req->io->locks, &req->lock))
		return;
	if (req->sectors < DD_BLOCK_SECTORS)
		dd_write_piece(req);
	else
		discard_piece(req);
}
