// SPDX-License-Identifier: GPL-2.0-or-later
/* Routes bios, and carries writes and discards from piece to piece. */
#include "base/trace.h"

static struct dd_request *request_in(struct bio *bio)
{
	return dm_per_bio_data(bio, sizeof(struct dd_request));
}

void dd_request_set_piece(struct dd_request *req, sector_t sector, unsigned int sectors)
{
	req->sector = sector;
	req->sectors = sectors;
	dd_lock_prepare(&req->lock, dd_piece_first(req), dd_piece_end(req),
			bio_op(req->bio) != REQ_OP_READ);
}

void dd_request_end(struct dd_request *req, blk_status_t status)
{
	req->bio->bi_status = status;
	bio_endio(req->bio);
}

void dd_request_finish(struct dd_request *req, blk_status_t status)
{
	if (req->durable && !status) {
		dd_commit_join(req);
		return;
	}
	if (req->durable)
		dd_commit_excuse(req->vol);
	dd_request_end(req, status);
}

static void run_write(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	if (dd_lock_acquire(&req->vol->locks, &req->lock))
		dd_write_piece(req);
}

static void run_discard(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	if (!req->sectors) {
		int more;

		if (dd_discard_rests(req))
			return;
		more = dd_discard_advance(req);
		if (more <= 0) {
			dd_request_finish(req, errno_to_blk_status(more));
			return;
		}
	}
	if (!dd_lock_acquire(&req->vol->locks, &req->lock))
		return;
	if (req->sectors < DD_BLOCK_SECTORS)
		dd_write_piece(req);
	else
		dd_discard_piece(req);
}

void dd_request_continue(struct dd_request *req, unsigned int queue, work_func_t step)
{
	req->lock.queue = req->vol->queues[queue];
	INIT_WORK(&req->lock.work, step);
	queue_work(req->lock.queue, &req->lock.work);
}

void dd_request_queue(struct dd_request *req)
{
	if (bio_op(req->bio) == REQ_OP_WRITE)
		dd_request_continue(req, DD_QUEUE_WRITE, run_write);
	else
		dd_request_continue(req, DD_QUEUE_DISCARD, run_discard);
}

void dd_piece_done(struct dd_request *req, blk_status_t status)
{
	dd_lock_release(&req->vol->locks, &req->lock);
	req->sector += req->sectors;
	req->sectors = 0;
	if (status || req->sector == bio_end_sector(req->bio))
		dd_request_finish(req, status);
	else
		dd_request_queue(req);
}

/* Has device-mapper send whatever lies beyond @blocks as another bio. */
static void limit_to(struct bio *bio, unsigned int blocks)
{
	const unsigned int most = blocks * DD_BLOCK_SECTORS -
				  bio->bi_iter.bi_sector % DD_BLOCK_SECTORS;

	if (bio_sectors(bio) > most)
		dm_accept_partial_bio(bio, most);
}

static void start_short_write(struct dd_request *req)
{
	req->lock.queue = req->vol->queues[DD_QUEUE_WRITE];
	INIT_WORK(&req->lock.work, run_write);
	dd_pump_start(req);
}

static int map_update(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	struct bio *bio = req->bio;

	if (!dd_is_writable(vol))
		return DM_MAPIO_KILL;
	if (bio_op(bio) == REQ_OP_WRITE) {
		limit_to(bio, DD_WRITE_BLOCKS);
		dd_count(vol, DD_STAT_WRITE_REQUESTS, 1);
		dd_icache_tick(vol);
		dd_request_set_piece(req, bio->bi_iter.bi_sector, bio_sectors(bio));
	} else {
		dd_count(vol, DD_STAT_DISCARD_REQUESTS, 1);
		req->sector = bio->bi_iter.bi_sector;
		req->sectors = 0;
	}
	req->ops = &dd_bio_ops;
	req->reclaimed = false;
	req->has_deadline = false;
	req->durable = bio->bi_opf & REQ_FUA ||
		       dd_setting(vol, DD_SET_PERSISTENCE) == DD_PERSISTENCE_STRONG;
	if (req->durable)
		dd_commit_expect(vol);
	if (bio_op(bio) == REQ_OP_WRITE && req->sectors <= DD_SHORT_SECTORS)
		start_short_write(req);
	else
		dd_request_queue(req);
	return DM_MAPIO_SUBMITTED;
}

static int route(struct dd_request *req)
{
	struct bio *bio = req->bio;

	if (dd_mode(req->vol) == DD_MODE_FAIL)
		return DM_MAPIO_KILL;
	if (bio->bi_opf & REQ_PREFLUSH)
		return dd_flush_map(req);
	if (!bio_sectors(bio)) {
		bio_endio(bio);
		return DM_MAPIO_SUBMITTED;
	}
	/* The table is longer than the volume if its growth has failed. */
	if (bio_end_sector(bio) > req->vol->geo.logical_blocks * DD_BLOCK_SECTORS)
		return DM_MAPIO_KILL;

	switch (bio_op(bio)) {
	case REQ_OP_READ:
		limit_to(bio, DD_MAP_SLOTS);
		return dd_read_map(req);
	case REQ_OP_WRITE:
	case REQ_OP_DISCARD:
	case REQ_OP_WRITE_ZEROES:
		return map_update(req);
	default:
		return DM_MAPIO_KILL;
	}
}

static const char *name_of(const struct dd_request *req)
{
	if (bio_op(req->bio) == REQ_OP_READ)
		return "read";
	if (bio_op(req->bio) == REQ_OP_DISCARD)
		return "discard";
	return req->arrived_sectors ? "write" : "flush";
}

static void count_failure(struct dd_request *req, blk_status_t status)
{
	/* A device may refuse readahead at will, as RAID5 does, and the caller then asks again. */
	if (req->bio->bi_opf & REQ_RAHEAD)
		return;
	dd_count(req->vol, status == BLK_STS_NOSPC ? DD_STAT_NO_SPACE_ERRORS : DD_STAT_IO_ERRORS, 1);
	dd_note_failure(req->vol, &(struct dd_failure){
		name_of(req), req->arrived_at, req->arrived_sectors, blk_status_to_errno(status)
	});
}

int dd_request_map(struct dd_volume *vol, struct bio *bio)
{
	struct dd_request *req = request_in(bio);
	int result;

	req->vol = vol;
	req->bio = bio;
	req->lock.entered = 0;
	req->direct = false;
	req->pump = NULL;
	req->arrived_at = bio->bi_iter.bi_sector;
	req->arrived_sectors = bio_sectors(bio);
	trace_dedup_request(req, 0);
	result = route(req);
	if (result == DM_MAPIO_KILL)
		count_failure(req, BLK_STS_IOERR);
	return result;
}

int dd_request_end_io(struct dd_volume *vol, struct bio *bio, blk_status_t status)
{
	struct dd_request *req = request_in(bio);

	if (req->direct && dd_flush_end_io(req, status) == DM_ENDIO_INCOMPLETE)
		return DM_ENDIO_INCOMPLETE;
	trace_dedup_request_end(req, blk_status_to_errno(status));
	dd_pump_end(req);
	/* Only a read still holds its lock. */
	dd_lock_release(&vol->locks, &req->lock);
	if (status && status != BLK_STS_DM_REQUEUE)
		count_failure(req, status);
	return DM_ENDIO_DONE;
}
