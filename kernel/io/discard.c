// SPDX-License-Identifier: GPL-2.0-or-later
/* Discards and write-zeroes unmap a leaf at a time, and skip what has no leaf. */
#include "volume.h"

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
static unsigned long end_round(struct dd_volume *vol)
{
	struct dd_trim *trim = &vol->trim;
	u64 requests, worked, start;

	if (atomic_read(&trim->cost) < ROUND_COST)
		return 0;
	atomic_set(&trim->cost, 0);
	worked = atomic64_xchg(&trim->nanoseconds, 0);
	requests = dd_total(vol, DD_STAT_READ_REQUESTS) + dd_total(vol, DD_STAT_WRITE_REQUESTS);
	if (xchg(&trim->requests, requests) == requests || dd_mode(vol) != DD_MODE_RW)
		return 0;

	start = ktime_get_ns();
	dd_commit_wait(vol);
	dd_passdown_drain(vol);
	worked += ktime_get_ns() - start;
	return min(nsecs_to_jiffies(2 * worked), LONGEST_REST);
}

/*
 * Most of a trim's work comes later, in the commit and below. Beside other requests it therefore
 * goes in rounds, which keeps their commits short, and rests twice as long as each has taken.
 */
bool dd_discard_rests(struct dd_request *req)
{
	struct dd_trim *trim = &req->vol->trim;
	unsigned long rest;
	bool rests;

	if (bio_sectors(req->bio) <= DD_MAP_SLOTS * DD_BLOCK_SECTORS)
		return false;
	rest = end_round(req->vol);
	spin_lock(&trim->lock);
	rests = rest || !list_empty(&trim->resting);
	if (rests) {
		list_add_tail(&req->node, &trim->resting);
		queue_delayed_work(req->vol->queues[DD_QUEUE_DISCARD], &trim->rest, rest);
	}
	spin_unlock(&trim->lock);
	return rests;
}

int dd_discard_advance(struct dd_request *req)
{
	const sector_t end = bio_end_sector(req->bio);
	sector_t sector = req->sector, stop;

	for (;;) {
		u64 hole_end;
		int found;

		if (sector >= end)
			return 0;
		found = dd_map_has_leaf(req->vol, sector / DD_BLOCK_SECTORS, &hole_end);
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
	const u64 end = dd_piece_end(req);
	struct dd_volume *vol = req->vol;
	u64 logical = dd_piece_first(req);
	struct dd_cursor cursor = {};
	bool changed = false;
	int err = 0;

	while (!err && logical < end) {
		u64 entry;
		const unsigned int length = dd_map_extent(leaf, logical, end - logical, &entry);
		unsigned int i;

		for (i = 0; !err && entry && i < length; i++) {
			if (dd_entry_has_block(entry))
				err = dd_group_open(vol, &cursor, (entry + i) / DD_GROUP_BLOCKS);
			err = err ?: dd_map_publish(vol, leaf, logical + i, 0);
		}
		atomic_add(entry ? length : 0, &vol->trim.cost);
		changed |= entry != 0;
		logical += length;
	}
	if (changed)
		dd_changes_note(vol, dd_piece_first(req), end);
	dd_cursor_release(vol, &cursor);
	return err;
}

void dd_discard_piece(struct dd_request *req)
{
	const u64 start = ktime_get_ns();
	struct dd_volume *vol = req->vol;
	struct dd_page *leaf;
	unsigned int cohort;
	int err;

	dd_passdown_throttle(vol);
	dd_commit_throttle(vol);
	leaf = dd_map_find(vol, dd_piece_first(req));
	if (IS_ERR(leaf)) {
		dd_piece_done(req, BLK_STS_IOERR);
		return;
	}
	cohort = dd_cohort_enter(vol);
	err = unmap(req, leaf);
	dd_cohort_leave(vol, cohort);
	dd_page_put(vol, leaf);
	atomic_add(LEAF_COST, &vol->trim.cost);
	atomic64_add(ktime_get_ns() - start, &vol->trim.nanoseconds);

	/* Writes are waiting for this space. */
	if (dd_mode(vol) == DD_MODE_OUT_OF_SPACE)
		dd_commit_kick(vol);
	dd_piece_done(req, errno_to_blk_status(err));
}
