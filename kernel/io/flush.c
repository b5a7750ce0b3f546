// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/blk-cgroup.h>

#include "base/device.h"
#include "io/flush.h"
#include "meta/commit.h"
#include "meta/schedule.h"
#include "request/gate.h"

static void join_commit(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	dd_commit_expect(req->io->meta);
	dd_request_join_commit(req);
}

int dd_flush_map(struct dd_request *req)
{
	struct dd_io *io = req->io;

	dd_count(io->base, DD_STAT_FLUSH_REQUESTS, 1);
	dd_commit_asked(io->meta);
	req->piece_queue = DD_QUEUE_FINISH;
	req->run_piece = join_commit;
	req->durable = false;
	if (!dd_gate_enter(req))
		return DM_MAPIO_SUBMITTED;
	if (!dd_commit_bypass(io->meta)) {
		join_commit(&req->lock.work);
		return DM_MAPIO_SUBMITTED;
	}
	if (!atomic_xchg(&io->meta->commit.data_unflushed, 0)) {
		dd_commit_bypassed(&io->meta->commit);
		dd_request_end(req, BLK_STS_OK);
		return DM_MAPIO_SUBMITTED;
	}
	dd_count(io->base, DD_STAT_DEVICE_FLUSHES, 1);
	req->direct = true;
	bio_set_dev(req->bio, io->base->data);
	/* Commits wait for it, so its caller's I/O limits must not hold it up. */
	bio_associate_blkg_from_css(req->bio, blkcg_root_css);
	submit_bio_noacct(req->bio);
	return DM_MAPIO_SUBMITTED;
}

int dd_flush_end_io(struct dd_request *req, blk_status_t status)
{
	struct dd_io *io = req->io;

	req->direct = false;
	if (status)
		dd_flush_has_failed(io->base, io->base->data);
	dd_commit_bypassed(&io->meta->commit);
	if (!status)
		return DM_ENDIO_DONE;
	/* The commit reverts the entries that may have lost their data, and then fails it. */
	dd_request_continue(req, DD_QUEUE_FINISH, join_commit);
	return DM_ENDIO_INCOMPLETE;
}
