// SPDX-License-Identifier: GPL-2.0-or-later
/* Reads are remapped, unless the read cache has or wants them. The bio's end unlocks them. */
#include "volume.h"

/* Sectors of a read that continue each other on the data device, or are all unmapped or lost. */
struct extent {
	u64 entry;
	sector_t sector;
	unsigned int sectors;
};

/* Finds the extent that starts at @from. It ends early if the next leaf is not at hand. */
static int find_extent(struct dd_request *req, sector_t from, bool may_wait, struct extent *extent)
{
	const u64 first = from / DD_BLOCK_SECTORS, end = dd_piece_end(req);
	u64 logical = first;

	do {
		struct dd_page *leaf = may_wait ? dd_map_find(req->vol, logical) :
						  dd_map_peek(req->vol, logical);
		unsigned int length;
		u64 entry;

		if (IS_ERR(leaf)) {
			if (logical == first)
				return PTR_ERR(leaf);
			break;
		}
		length = dd_map_extent(leaf, logical, end - logical, &entry);
		dd_page_put(req->vol, leaf);
		if (logical == first)
			extent->entry = entry;
		else if (entry != extent->entry + dd_entry_has_block(extent->entry) * (logical - first))
			break;
		logical += length;
	} while (logical < end && !dd_map_slot(logical, 0));

	if (dd_entry_has_block(extent->entry)) {
		const unsigned int sound = dd_damage_lead(&req->vol->damage, extent->entry,
							  logical - first);

		logical = first + max(sound, 1U);
		if (!sound)
			extent->entry = DD_ENTRY_LOST;
	}
	extent->sector = extent->entry * DD_BLOCK_SECTORS + from % DD_BLOCK_SECTORS;
	extent->sectors = min(logical * DD_BLOCK_SECTORS, req->sector + req->sectors) - from;
	return 0;
}

/* @bio covers the extent. Returns true if it is to be submitted, and otherwise ends it. */
static bool aim(struct dd_volume *vol, struct bio *bio, const struct extent *extent)
{
	if (dd_entry_has_block(extent->entry)) {
		bio_set_dev(bio, vol->data);
		bio->bi_iter.bi_sector = extent->sector;
		return true;
	}
	if (extent->entry == DD_ENTRY_LOST)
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
	dd_read_cache_fill(req->vol, req->bio, req->below, &req->blocks);
	bio_endio(req->bio);
}

static void filled(struct dd_batch *batch)
{
	dd_request_continue(container_of(batch, struct dd_request, batch), DD_QUEUE_FINISH, run_filled);
}

static void start_fill(struct dd_request *req)
{
	unsigned int left = req->sectors / DD_BLOCK_SECTORS + 2;
	struct dd_copy *copy;

	dd_batch_init(&req->batch, req->vol, req->vol->data,
		      REQ_OP_READ | (req->bio->bi_opf & (REQ_META | REQ_PRIO)));
	req->batch.origin = req->bio;
	list_for_each_entry(copy, &req->blocks, lru)
		dd_batch_add(&req->batch, copy->block, copy->data, left--);
	dd_batch_submit(&req->batch, filled);
}

/* The bio covers the extent. Returns true if the read cache has taken it over. */
static bool try_cache(struct dd_request *req, const struct extent *extent)
{
	struct dd_volume *vol = req->vol;

	if (!req->small || !dd_entry_has_block(extent->entry))
		return false;
	if (dd_read_cache_serve(vol, req->bio, extent->sector)) {
		dd_count(vol, DD_STAT_READ_CACHE_HITS, 1);
		bio_endio(req->bio);
		return true;
	}
	if (!req->random || !dd_read_cache_admit(vol, req->bio, extent->sector, &req->blocks))
		return false;
	dd_count(vol, DD_STAT_READ_CACHE_FILLS, 1);
	req->below = extent->sector;
	start_fill(req);
	return true;
}

/* With more bad blocks than the record holds, each block has to show that it is none of them. */
static int check_extent(struct dd_volume *vol, const struct extent *extent)
{
	if (!READ_ONCE(vol->damage.overflowed) || !dd_entry_has_block(extent->entry))
		return 0;
	return dd_check_stored(vol, extent->entry,
			       DIV_ROUND_UP(extent->sector % DD_BLOCK_SECTORS + extent->sectors,
					    DD_BLOCK_SECTORS));
}

static void run_read(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);
	struct dd_volume *vol = req->vol;
	struct bio *bio = req->bio;
	struct extent extent;
	unsigned int done;

	if (!dd_lock_acquire(&vol->locks, &req->lock))
		return;
	for (done = 0; done < req->sectors; done += extent.sectors) {
		struct bio *part;

		if (find_extent(req, req->sector + done, true, &extent) || check_extent(vol, &extent)) {
			bio->bi_status = BLK_STS_IOERR;
			break;
		}
		if (extent.sectors == req->sectors && try_cache(req, &extent))
			return;
		part = bio_alloc_clone(vol->data, bio, GFP_NOIO, &vol->bios);
		bio_trim(part, done, extent.sectors);
		bio_chain(part, bio);
		if (aim(vol, part, &extent))
			dm_submit_bio_remap(bio, part);
	}
	bio_endio(bio);
}

/* The rest of a split read comes back as a bio of its own, nearly always next on this CPU. */
static void observe(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	const struct dd_remainder rest = *raw_cpu_ptr(&vol->totals->remainder);

	if (rest.sectors == req->sectors && rest.sector == req->sector) {
		this_cpu_write(vol->totals->remainder.sectors, 0);
		req->small = rest.small;
		req->random = rest.random;
		return;
	}
	req->small = req->sectors < DD_LONG_SECTORS;
	req->random = !dd_heat_read(vol, req->sector, req->sectors);
	dd_stream_read(vol, dd_span_at(vol, dd_piece_first(req)).stream,
		       dd_piece_end(req) - dd_piece_first(req));
	dd_count(vol, DD_STAT_READ_REQUESTS, 1);
	dd_icache_tick(vol);
}

static void split(struct dd_request *req, unsigned int sectors)
{
	*raw_cpu_ptr(&req->vol->totals->remainder) = (struct dd_remainder){
		req->sector + sectors, req->sectors - sectors, req->small, req->random
	};
	dm_accept_partial_bio(req->bio, sectors);
}

int dd_read_map(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	struct bio *bio = req->bio;
	struct extent extent;
	bool locked;

	/* Nobody would poll for a queued read's parts, and no lock should wait on a poller. */
	bio_clear_polled(bio);
	dd_request_set_piece(req, bio->bi_iter.bi_sector, bio_sectors(bio));
	observe(req);
	req->lock.queue = vol->queues[DD_QUEUE_READ];
	INIT_WORK(&req->lock.work, run_read);

	locked = dd_lock_acquire(&vol->locks, &req->lock);
	if (!locked || READ_ONCE(vol->damage.overflowed) ||
	    find_extent(req, req->sector, false, &extent)) {
		dd_count(vol, DD_STAT_READS_QUEUED, 1);
		if (locked)
			queue_work(req->lock.queue, &req->lock.work);
		return DM_MAPIO_SUBMITTED;
	}
	if (extent.sectors < req->sectors)
		split(req, extent.sectors);
	if (try_cache(req, &extent))
		return DM_MAPIO_SUBMITTED;
	return aim(vol, bio, &extent) ? DM_MAPIO_REMAPPED : DM_MAPIO_SUBMITTED;
}
