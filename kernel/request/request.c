// SPDX-License-Identifier: GPL-2.0-or-later
#include "request/request.h"

void dd_request_set_piece(struct dd_request *req, sector_t sector, unsigned int sectors)
{
	req->sector = sector;
	req->sectors = sectors;
	dd_lock_prepare(&req->lock, dd_piece_first(req), dd_piece_blocks(req),
			bio_op(req->bio) != REQ_OP_READ);
}

void dd_request_end(struct dd_request *req, blk_status_t status)
{
	while (req) {
		struct bio *bio = req->bio;

		req = req->merged;
		bio->bi_status = status;
		bio_endio(bio);
	}
}

static void committed(struct dd_commit_waiter *waiter, blk_status_t status)
{
	dd_request_end(container_of(waiter, struct dd_request, waiter), status);
}

void dd_request_join_commit(struct dd_request *req)
{
	req->waiter.done = committed;
	dd_commit_join(req->io->meta, &req->waiter);
}

void dd_request_finish(struct dd_request *req, blk_status_t status)
{
	if (req->durable && !req->forced && !status) {
		dd_request_join_commit(req);
		return;
	}
	if (req->durable && !req->forced)
		dd_commit_excuse(req->io->meta);
	dd_request_end(req, status);
}

void dd_request_continue(struct dd_request *req, enum dd_queue queue, work_func_t step)
{
	dd_request_aim(req, queue, step);
	dd_request_wake(req);
}

void dd_request_queue(struct dd_request *req)
{
	dd_request_continue(req, req->piece_queue, req->run_piece);
}

void dd_piece_done(struct dd_request *req, blk_status_t status)
{
	dd_lock_release(&req->io->locks, &req->lock);
	req->sector += req->sectors;
	req->sectors = 0;
	if (status || req->sector == req->end)
		dd_request_finish(req, status);
	else
		dd_request_queue(req);
}
