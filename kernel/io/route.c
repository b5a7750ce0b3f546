// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/mode.h"
#include "base/slab.h"
#include "base/trace.h"
#include "io/check.h"
#include "io/discard.h"
#include "io/flush.h"
#include "io/full.h"
#include "io/intake.h"
#include "io/read.h"
#include "io/route.h"
#include "io/start.h"
#include "io/write.h"
#include "meta/schedule.h"
#include "request/draft.h"
#include "request/gate.h"
#include "request/lock.h"
#include "request/request.h"

static struct dd_request *request_in(struct bio *bio)
{
	return dm_per_bio_data(bio, sizeof(struct dd_request));
}

/* Has device-mapper send whatever lies beyond @blocks as another bio. */
static void limit_to(struct bio *bio, unsigned int blocks)
{
	const unsigned int most = blocks * DD_BLOCK_SECTORS -
				  bio->bi_iter.bi_sector % DD_BLOCK_SECTORS;

	if (bio_sectors(bio) > most)
		dm_accept_partial_bio(bio, most);
}

void dd_route_choose_steps(struct dd_request *req)
{
	const bool writes = bio_op(req->bio) == REQ_OP_WRITE;

	req->piece_queue = writes ? DD_QUEUE_WRITE : DD_QUEUE_DISCARD;
	req->run_piece = writes ? dd_write_run : dd_discard_run;
}

static int map_update(struct dd_request *req)
{
	bool (*const intercept)(struct dd_request *) = READ_ONCE(req->io->intercept);
	struct dd_io *io = req->io;
	struct bio *bio = req->bio;
	bool intercepted;

	if (!dd_is_writable(io->base))
		return DM_MAPIO_KILL;
	dd_route_choose_steps(req);
	if (bio_op(bio) == REQ_OP_WRITE) {
		limit_to(bio, DD_WRITE_BLOCKS);
		dd_request_set_piece(req, bio->bi_iter.bi_sector, bio_sectors(bio));
	} else {
		dd_count(io->base, DD_STAT_DISCARD_REQUESTS, 1);
		req->sector = bio->bi_iter.bi_sector;
		req->sectors = 0;
	}
	req->end = bio_end_sector(bio);
	req->ops = &dd_bio_ops;
	req->reclaimed = false;
	req->has_deadline = false;
	req->durable = bio->bi_opf & REQ_FUA ||
		       dd_setting(io->base, DD_SET_PERSISTENCE) == DD_PERSISTENCE_STRONG;
	if (req->durable) {
		dd_commit_expect(io->meta);
		dd_commit_asked(io->meta);
	}
	intercepted = intercept && intercept(req);
	if (!dd_gate_enter(req))
		return DM_MAPIO_SUBMITTED;
	if (bio_op(bio) == REQ_OP_WRITE && !intercepted)
		dd_write_start(req);
	else
		dd_request_queue(req);
	return DM_MAPIO_SUBMITTED;
}

static int dispatch(struct dd_request *req)
{
	struct bio *bio = req->bio;

	if (dd_mode(req->io->base) == DD_MODE_FAIL)
		return DM_MAPIO_KILL;
	if (bio->bi_opf & REQ_PREFLUSH)
		return dd_flush_map(req);
	if (!bio_sectors(bio)) {
		bio_endio(bio);
		return DM_MAPIO_SUBMITTED;
	}
	/* The table is longer than the volume if its growth has failed. */
	if (bio_end_sector(bio) > req->io->base->geo.logical_blocks * DD_BLOCK_SECTORS)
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
	dd_count(req->io->base,
		 status == BLK_STS_NOSPC ? DD_STAT_NO_SPACE_ERRORS : DD_STAT_IO_ERRORS, 1);
	dd_note_failure(req->io->base, &(struct dd_failure){
		name_of(req), req->arrived_at, req->arrived_sectors, blk_status_to_errno(status),
		op_is_write(bio_op(req->bio))
	});
}

int dd_route(struct dd_io *io, struct bio *bio)
{
	struct dd_request *req = request_in(bio);
	int result;

	req->io = io;
	req->bio = bio;
	req->lock.entered = 0;
	req->check = DD_CHECK_NONE;
	req->within_gate = false;
	req->direct = false;
	req->forced = false;
	req->ticket = (struct dd_ticket){};
	req->merged = NULL;
	req->pump = NULL;
	req->arrived_at = bio->bi_iter.bi_sector;
	req->arrived_sectors = bio_sectors(bio);
	trace_dedup_request(io->base, bio, req->arrived_at, req->arrived_sectors, 0);
	result = dispatch(req);
	if (result == DM_MAPIO_KILL)
		count_failure(req, BLK_STS_IOERR);
	return result;
}

int dd_route_end(struct dd_io *io, struct bio *bio, blk_status_t status)
{
	struct dd_request *req = request_in(bio);

	if (req->direct && dd_flush_end_io(req, status) == DM_ENDIO_INCOMPLETE)
		return DM_ENDIO_INCOMPLETE;
	if (req->check && !status && !dd_check_passes(req))
		return DM_ENDIO_INCOMPLETE;
	trace_dedup_request_end(io->base, bio, req->arrived_at, req->arrived_sectors,
				blk_status_to_errno(status));
	dd_write_end(req);
	/* Only a read still holds its lock. */
	dd_lock_release(&io->locks, &req->lock);
	if (status && status != BLK_STS_DM_REQUEUE)
		count_failure(req, status);
	dd_gate_leave(req);
	return DM_ENDIO_DONE;
}

int dd_io_init(struct dd_io *io)
{
	dd_locks_init(&io->locks);
	dd_trim_init(&io->trim);
	dd_full_init(&io->full);
	io->remainders = alloc_percpu(struct dd_remainder);
	if (dd_gate_init(&io->gate) || !io->remainders)
		return -ENOMEM;
	return dd_pumps_create(io) ?: dd_pool_init(&io->write_pool, DD_SLAB_DRAFT,
						   sizeof(struct dd_draft),
						   DD_WRITE_BLOCKS, 2 * DD_WRITE_BLOCKS);
}

void dd_io_destroy(struct dd_io *io)
{
	dd_pool_destroy(&io->write_pool);
	dd_gate_destroy(&io->gate);
	free_percpu(io->pumps);
	free_percpu(io->remainders);
}
