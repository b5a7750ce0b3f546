// SPDX-License-Identifier: GPL-2.0-or-later
/* Reads are remapped, never copied. The range lock is released when the bio ends. */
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
		struct dd_page *leaf = may_wait ? dd_map_find(req->vol, logical, NULL) :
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

		if (find_extent(req, req->sector + done, true, &extent)) {
			bio->bi_status = BLK_STS_IOERR;
			break;
		}
		part = bio_alloc_clone(vol->data, bio, GFP_NOIO, &vol->bios);
		bio_trim(part, done, extent.sectors);
		bio_chain(part, bio);
		if (aim(vol, part, &extent))
			dm_submit_bio_remap(bio, part);
	}
	bio_endio(bio);
}

int dd_read_map(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	struct bio *bio = req->bio;
	struct extent extent;
	bool locked;

	/* Nobody would poll for a queued read's parts, and no lock should wait on a poller. */
	bio_clear_polled(bio);
	dd_count(vol, DD_STAT_READ_REQUESTS, 1);
	dd_request_set_piece(req, bio->bi_iter.bi_sector, bio_sectors(bio));
	req->lock.queue = vol->queues[DD_QUEUE_READ];
	INIT_WORK(&req->lock.work, run_read);

	locked = dd_lock_acquire(&vol->locks, &req->lock);
	if (!locked || find_extent(req, req->sector, false, &extent)) {
		dd_count(vol, DD_STAT_READS_QUEUED, 1);
		if (locked)
			queue_work(req->lock.queue, &req->lock.work);
		return DM_MAPIO_SUBMITTED;
	}
	if (extent.sectors < req->sectors)
		dm_accept_partial_bio(bio, extent.sectors);
	return aim(vol, bio, &extent) ? DM_MAPIO_REMAPPED : DM_MAPIO_SUBMITTED;
}
