// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "io/check.h"
#include "io/extent.h"
#include "io/read.h"
#include "io/unpack.h"
#include "lookup/budget.h"
#include "lookup/heat.h"
#include "lookup/range.h"
#include "lookup/readcache.h"
#include "lookup/stream.h"
#include "request/lock.h"

/* @bio covers the extent. Returns true if it is to be submitted, and otherwise ends it. */
static bool aim(struct dd_io *io, struct bio *bio, const struct dd_read_extent *extent)
{
	if (dd_entry_is(extent->entry, DD_MAPPED)) {
		bio_set_dev(bio, io->base->data);
		bio->bi_iter.bi_sector = extent->sector;
		return true;
	}
	if (dd_entry_is(extent->entry, DD_LOST))
		bio->bi_status = BLK_STS_IOERR;
	else
		zero_fill_bio(bio);
	bio_endio(bio);
	return false;
}

static void run_filled(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	req->bio->bi_status = req->batch.status;
	dd_read_cache_fill(req->io->lookup, req->bio, req->below, &req->buffers);
	bio_endio(req->bio);
}

static void filled(struct dd_batch *batch)
{
	dd_request_continue(container_of(batch, struct dd_request, batch), DD_QUEUE_FINISH,
			    run_filled);
}

static void start_fill(struct dd_request *req)
{
	unsigned int left = req->sectors / DD_BLOCK_SECTORS + 2;
	struct dd_copy *copy;

	dd_batch_init(&req->batch, req->io->base, req->io->base->data,
		      REQ_OP_READ | (req->bio->bi_opf & (REQ_META | REQ_PRIO)));
	req->batch.origin = req->bio;
	list_for_each_entry(copy, &req->buffers, lru)
		dd_batch_add(&req->batch, copy->block, copy->data, left--);
	dd_batch_submit(&req->batch, filled);
}

/* The bio covers the extent. Returns true if the read cache has taken it over. */
static bool try_cache(struct dd_request *req, const struct dd_read_extent *extent)
{
	struct dd_io *io = req->io;

	if (!req->small || !dd_entry_is(extent->entry, DD_MAPPED))
		return false;
	if (dd_read_cache_serve(io->lookup, req->bio, extent->sector)) {
		dd_count(io->base, DD_STAT_READ_CACHE_HITS, 1);
		if (req->check != DD_CHECK_ALL)
			req->check = DD_CHECK_NONE;
		bio_endio(req->bio);
		return true;
	}
	if (!req->random || !dd_read_cache_admit(io->lookup, req->bio, extent->sector, &req->buffers))
		return false;
	dd_count(io->base, DD_STAT_READ_CACHE_FILLS, 1);
	req->below = extent->sector;
	start_fill(req);
	return true;
}

static void run_read(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);
	struct dd_io *io = req->io;
	struct bio *bio = req->bio;
	struct dd_read_extent extent;
	struct dd_unpacking packed;
	unsigned int done;

	if (!dd_lock_acquire(&io->locks, &req->lock))
		return;
	dd_unpack_begin(&packed, req);
	for (done = 0; done < req->sectors; done += extent.sectors) {
		struct bio *part;

		if (dd_find_extent(req, req->sector + done, true, &extent)) {
			bio->bi_status = BLK_STS_IOERR;
			break;
		}
		if (dd_entry_is(extent.entry, DD_PACKED)) {
			dd_unpack_add(&packed, done, &extent);
			continue;
		}
		dd_check_plan(req, &extent);
		if (extent.sectors == req->sectors && try_cache(req, &extent))
			return;
		part = bio_alloc_clone(io->base->data, bio, GFP_NOIO, &io->base->bios);
		bio_trim(part, done, extent.sectors);
		bio_chain(part, bio);
		if (aim(io, part, &extent))
			dm_submit_bio_remap(bio, part);
	}
	dd_unpack_run(&packed);
	bio_endio(bio);
}

/* The rest of a split read comes back as a bio of its own, nearly always next on this CPU. */
static void observe(struct dd_request *req)
{
	struct dd_io *io = req->io;
	const struct dd_remainder rest = *raw_cpu_ptr(io->remainders);

	if (rest.sectors == req->sectors && rest.sector == req->sector) {
		this_cpu_write(io->remainders->sectors, 0);
		req->small = rest.small;
		req->random = rest.random;
		return;
	}
	req->small = req->sectors < DD_LONG_SECTORS;
	req->random = !dd_heat_read(io->lookup, req->sector, req->sectors);
	dd_stream_read(io->lookup, dd_span_at(io->lookup, dd_piece_first(req)).stream,
		       dd_piece_blocks(req));
	dd_count(io->base, DD_STAT_READ_REQUESTS, 1);
	dd_icache_tick(io->lookup);
}

static void split(struct dd_request *req, unsigned int sectors)
{
	*raw_cpu_ptr(req->io->remainders) = (struct dd_remainder){
		req->sector + sectors, req->sectors - sectors, req->small, req->random
	};
	dm_accept_partial_bio(req->bio, sectors);
}

int dd_read_map(struct dd_request *req)
{
	struct dd_io *io = req->io;
	struct bio *bio = req->bio;
	struct dd_read_extent extent;
	bool locked, missed;

	/* Nobody would poll for a queued read's parts, and no lock should wait on a poller. */
	bio_clear_polled(bio);
	dd_request_set_piece(req, bio->bi_iter.bi_sector, bio_sectors(bio));
	observe(req);
	dd_request_aim(req, DD_QUEUE_READ, run_read);

	locked = dd_lock_acquire(&io->locks, &req->lock);
	missed = locked && dd_find_extent(req, req->sector, false, &extent);
	if (missed && req->small)
		dd_budget_missed(io->lookup);
	if (!locked || missed) {
		dd_count(io->base, DD_STAT_READS_QUEUED, 1);
		if (locked)
			dd_request_wake(req);
		return DM_MAPIO_SUBMITTED;
	}
	if (dd_entry_is(extent.entry, DD_PACKED)) {
		dd_request_continue(req, DD_QUEUE_UNPACK, run_read);
		return DM_MAPIO_SUBMITTED;
	}
	if (extent.sectors < req->sectors)
		split(req, extent.sectors);
	dd_check_plan(req, &extent);
	if (try_cache(req, &extent))
		return DM_MAPIO_SUBMITTED;
	return aim(io, bio, &extent) ? DM_MAPIO_REMAPPED : DM_MAPIO_SUBMITTED;
}
