// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/device.h"
#include "base/hash.h"
#include "io/lock.h"
#include "io/read.h"
#include "lookup/budget.h"
#include "lookup/heat.h"
#include "lookup/range.h"
#include "lookup/readcache.h"
#include "lookup/stream.h"
#include "meta/cache.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/group.h"
#include "meta/map.h"

/* Sectors of a read that continue each other on the data device, or are all unmapped or lost. */
struct extent {
	dd_entry_t entry;
	sector_t sector;
	unsigned int sectors;
};

/* Finds the extent that starts at @from. It ends early if the next leaf is not at hand. */
static int find_extent(struct dd_request *req, sector_t from, bool may_wait, struct extent *extent)
{
	const u64 first = from / DD_BLOCK_SECTORS,
		  end = first + dd_piece_rest(req, dd_logical(first));
	u64 logical = first;

	do {
		struct dd_page *leaf = NULL;
		dd_entry_t entry;
		const int length = dd_map_look(req->io->meta, &leaf, dd_logical(logical),
					       end - logical, !may_wait, &entry);

		dd_map_put(req->io->meta, leaf);
		if (length < 0) {
			if (logical == first)
				return length;
			break;
		}
		if (logical == first)
			extent->entry = entry;
		else if (!dd_entry_same(entry, dd_entry_after(extent->entry, logical - first)))
			break;
		logical += length;
	} while (logical < end && !dd_map_slot(logical, 0));

	if (dd_entry_is(extent->entry, DD_MAPPED)) {
		const unsigned int sound = dd_damage_lead(&req->io->meta->damage,
							  dd_entry_block(extent->entry),
							  logical - first);

		logical = first + max(sound, 1U);
		if (!sound)
			extent->entry = DD_LOST_ENTRY;
	}
	extent->sector = dd_entry_block(extent->entry).n * DD_BLOCK_SECTORS + from % DD_BLOCK_SECTORS;
	extent->sectors = min(logical * DD_BLOCK_SECTORS, req->sector + req->sectors) - from;
	return 0;
}

/* @bio covers the extent. Returns true if it is to be submitted, and otherwise ends it. */
static bool aim(struct dd_io *io, struct bio *bio, const struct extent *extent)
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
static bool try_cache(struct dd_request *req, const struct extent *extent)
{
	struct dd_io *io = req->io;

	if (!req->small || !dd_entry_is(extent->entry, DD_MAPPED))
		return false;
	if (dd_read_cache_serve(io->lookup, req->bio, extent->sector)) {
		dd_count(io->base, DD_STAT_READ_CACHE_HITS, 1);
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

/* With more bad blocks than the record holds, each block has to show that it is none of them. */
static int check_extent(struct dd_io *io, const struct extent *extent)
{
	const u64 end = DIV_ROUND_UP_ULL(extent->sector + extent->sectors, DD_BLOCK_SECTORS);
	u64 next = extent->sector / DD_BLOCK_SECTORS;
	struct dd_cursor cursor = {};
	struct dd_buffer *buffer;
	int err = 0;

	if (!READ_ONCE(io->meta->damage.overflowed) || !dd_entry_is(extent->entry, DD_MAPPED))
		return 0;
	while (!err && next < end) {
		LIST_HEAD(buffers);

		dd_pool_get(&io->base->compare_pool, min_t(u64, end - next, DD_COMPARE_BLOCKS),
			    &buffers);
		list_for_each_entry(buffer, &buffers, node) {
			buffer->source = dd_physical(next++);
			buffer->wanted = true;
		}
		dd_buffers_read_and_hash(io->base, &buffers);
		list_for_each_entry(buffer, &buffers, node)
			err = err ?: buffer->hashed ? dd_fingerprint_check(io->meta, &cursor,
									   buffer) : -EIO;
		dd_cursor_release(io->meta, &cursor);
		dd_pool_put(&io->base->compare_pool, &buffers);
	}
	return err;
}

static void run_read(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);
	struct dd_io *io = req->io;
	struct bio *bio = req->bio;
	struct extent extent;
	unsigned int done;

	if (!dd_lock_acquire(&io->locks, &req->lock))
		return;
	for (done = 0; done < req->sectors; done += extent.sectors) {
		struct bio *part;

		if (find_extent(req, req->sector + done, true, &extent) ||
		    check_extent(io, &extent)) {
			bio->bi_status = BLK_STS_IOERR;
			break;
		}
		if (extent.sectors == req->sectors && try_cache(req, &extent))
			return;
		part = bio_alloc_clone(io->base->data, bio, GFP_NOIO, &io->base->bios);
		bio_trim(part, done, extent.sectors);
		bio_chain(part, bio);
		if (aim(io, part, &extent))
			dm_submit_bio_remap(bio, part);
	}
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
	struct extent extent;
	bool locked, missed;

	/* Nobody would poll for a queued read's parts, and no lock should wait on a poller. */
	bio_clear_polled(bio);
	dd_request_set_piece(req, bio->bi_iter.bi_sector, bio_sectors(bio));
	observe(req);
	dd_request_aim(req, DD_QUEUE_READ, run_read);

	locked = dd_lock_acquire(&io->locks, &req->lock);
	missed = locked && find_extent(req, req->sector, false, &extent);
	if (missed && req->small)
		dd_budget_missed(io->lookup);
	if (!locked || missed || READ_ONCE(io->meta->damage.overflowed)) {
		dd_count(io->base, DD_STAT_READS_QUEUED, 1);
		if (locked)
			dd_request_wake(req);
		return DM_MAPIO_SUBMITTED;
	}
	if (extent.sectors < req->sectors)
		split(req, extent.sectors);
	if (try_cache(req, &extent))
		return DM_MAPIO_SUBMITTED;
	return aim(io, bio, &extent) ? DM_MAPIO_REMAPPED : DM_MAPIO_SUBMITTED;
}
