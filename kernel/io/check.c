// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/xxhash.h>

#include "base/device.h"
#include "base/hash.h"
#include "io/check.h"
#include "lookup/readcache.h"
#include "meta/fingerprint.h"

/* Fingerprints that are looked up together. It divides a page of them. */
#define STEP 32U

struct checking {
	struct dd_request *req;
	enum dd_check level;
	struct dd_cursor cursor;
	struct dd_buffer *buffer;
};

/* A change of thread would cost a short read more than its hashing does. */
static bool may_check_in_completion(struct dd_request *req, const struct dd_read_extent *extent)
{
	const unsigned int count = extent->sectors / DD_BLOCK_SECTORS;

	return !req->io->base->sha256 && extent->sectors == bio_sectors(req->bio) &&
	       !((extent->sector | extent->sectors) % DD_BLOCK_SECTORS) && count <= DD_SHORT_BLOCKS &&
	       dd_entry_block(extent->entry).n % DD_FINGERPRINT_SLOTS + count <= DD_FINGERPRINT_SLOTS;
}

static bool expect(struct dd_request *req, dd_physical_t first, unsigned int count)
{
	struct dd_cursor cursor = { .nowait = true };
	u64 any = 0;

	dd_fingerprints_get(req->io->meta, &cursor, first, count, req->expected);
	dd_cursor_release(req->io->meta, &cursor);
	while (count--)
		any |= req->expected[count];
	return any;
}

void dd_check_choose(struct dd_request *req, const struct dd_read_extent *extent)
{
	const dd_physical_t first = dd_entry_block(extent->entry);
	struct dd_io *io = req->io;

	/* With more bad blocks than the record holds, each has to show that it is none of them. */
	if (dd_setting(io->base, DD_SET_CHECK_READS) == DD_ON || READ_ONCE(io->meta->damage.overflowed))
		req->check = DD_CHECK_ALL;
	else if (!req->small)
		req->check = DD_CHECK_WHOLE;
	else if (may_check_in_completion(req, extent))
		req->check = expect(req, first, extent->sectors / DD_BLOCK_SECTORS) ? DD_CHECK_EXPECTED :
										     DD_CHECK_NONE;
	else if (dd_fingerprint_is_at_hand(io->meta, first))
		req->check = DD_CHECK_AT_HAND;
	req->to_check = req->bio->bi_iter;
}

static bool matches(struct checking *job, struct bvec_iter at, u64 fingerprint)
{
	struct dd_base *base = job->req->io->base;
	struct dd_buffer *buffer = job->buffer;
	struct bvec_iter iter;
	struct bio_vec vec;
	unsigned int done = 0;

	buffer->hashed = false;
	at.bi_size = DD_BLOCK_SIZE;
	__bio_for_each_segment(vec, job->req->bio, iter, at) {
		const void *from = bvec_kmap_local(&vec);

		if (vec.bv_len == DD_BLOCK_SIZE && !base->sha256)
			dd_buffer_copy_and_hash(buffer, from);
		else
			memcpy(buffer->data + done, from, vec.bv_len);
		kunmap_local(from);
		done += vec.bv_len;
	}
	return (buffer->hashed || !dd_buffer_hash(base, buffer)) && dd_buffer_matches(buffer, fingerprint);
}

/* If the block is sound, the caller gets these sectors of it as they are now. */
static int read_again(struct checking *job, struct bvec_iter at, sector_t sector, unsigned int sectors)
{
	struct dd_buffer *buffer = job->buffer;
	struct dd_io *io = job->req->io;

	buffer->source = dd_physical(sector / DD_BLOCK_SECTORS);
	buffer->hashed = false;
	/* A wrong copy may have come from there, or have just gone there. */
	dd_read_cache_forget(io->lookup, buffer->source);
	if (dd_device_block(io->base->data, REQ_OP_READ, buffer->source.n, buffer->data) ||
	    dd_fingerprint_check(io->meta, &job->cursor, buffer))
		return -EIO;
	dd_bio_fill(job->req->bio, &at, buffer->data + sector % DD_BLOCK_SECTORS * DD_SECTOR_SIZE,
		    sectors * DD_SECTOR_SIZE);
	return 0;
}

/* The sectors from @sector to @end lie within one step. */
static int check_step(struct checking *job, struct bvec_iter *at, sector_t sector, sector_t end)
{
	const u64 first = sector / DD_BLOCK_SECTORS;
	const unsigned int count = DIV_ROUND_UP_ULL(end, DD_BLOCK_SECTORS) - first;
	struct dd_io *io = job->req->io;
	u64 fingerprints[STEP];
	unsigned int i;
	int err = 0;

	dd_fingerprints_get(io->meta, &job->cursor, dd_physical(first), count, fingerprints);
	for (i = 0; i < count; i++) {
		const unsigned int sectors = min_t(u64, end, (first + i + 1) * DD_BLOCK_SECTORS) - sector;
		const bool whole = sectors == DD_BLOCK_SECTORS;

		if (fingerprints[i] && (whole || job->level == DD_CHECK_ALL)) {
			dd_count(io->base, DD_STAT_READS_CHECKED, 1);
			if (!whole || !matches(job, *at, fingerprints[i]))
				err = read_again(job, *at, sector, sectors) ?: err;
		}
		bio_advance_iter(job->req->bio, at, sectors * DD_SECTOR_SIZE);
		sector += sectors;
	}
	cond_resched();
	return err;
}

static int check_extent(struct checking *job, struct bvec_iter *at, const struct dd_read_extent *extent)
{
	const sector_t end = extent->sector + extent->sectors;
	sector_t sector, stop;
	int err = 0;

	if (!dd_entry_is(extent->entry, DD_MAPPED)) {
		bio_advance_iter(job->req->bio, at, extent->sectors * DD_SECTOR_SIZE);
		/* It may have gone on record while it was being read. */
		return dd_entry_is(extent->entry, DD_LOST) ? -EIO : 0;
	}
	for (sector = extent->sector; sector < end; sector = stop) {
		stop = min(end, round_up(sector + 1, (sector_t)STEP * DD_BLOCK_SECTORS));
		err = check_step(job, at, sector, stop) ?: err;
	}
	return err;
}

/* It goes on after a bad block, since the read cache may have taken the next ones too. */
static void run_check(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);
	struct checking job = { req, req->check, { .nowait = req->check == DD_CHECK_AT_HAND } };
	struct dd_pool *pool = &req->io->base->compare_pool;
	struct bvec_iter at = req->to_check;
	struct dd_read_extent extent;
	sector_t sector = req->sector;
	LIST_HEAD(buffers);
	int err = 0;

	/* The queue's threads bound these, so no write's comparison has to be waited for. */
	dd_pool_take(pool, 1, &buffers);
	job.buffer = list_first_entry(&buffers, struct dd_buffer, node);
	while (at.bi_size && !dd_find_extent(req, sector, true, &extent)) {
		extent.sectors = min(extent.sectors, at.bi_size / DD_SECTOR_SIZE);
		err = check_extent(&job, &at, &extent) ?: err;
		sector += extent.sectors;
		dd_cursor_release(req->io->meta, &job.cursor);
	}
	dd_pool_return(pool, 1, &buffers);
	req->check = DD_CHECK_NONE;
	dd_request_end(req, err || at.bi_size ? BLK_STS_IOERR : BLK_STS_OK);
}

/* The hash loads each byte once, so it is of one copy, and nothing is kept of it. */
static bool is_as_expected(struct dd_request *req)
{
	const u64 *expected = req->expected;
	struct bvec_iter at = req->to_check;
	unsigned int checked = 0;

	for (; at.bi_size; expected++, bio_advance_iter_single(req->bio, &at, DD_BLOCK_SIZE)) {
		struct bio_vec vec = bio_iter_iovec(req->bio, at);
		const void *data;
		__le64 hash;

		if (vec.bv_len < DD_BLOCK_SIZE)
			return false;
		if (!*expected)
			continue;
		data = bvec_kmap_local(&vec);
		hash = cpu_to_le64(xxh64(data, DD_BLOCK_SIZE, 0));
		kunmap_local(data);
		if (!dd_key_matches((u8 *)&hash, *expected))
			return false;
		checked++;
	}
	dd_count(req->io->base, DD_STAT_READS_CHECKED, checked);
	return true;
}

bool dd_check_passes(struct dd_request *req)
{
	if (req->check == DD_CHECK_EXPECTED && is_as_expected(req))
		return true;
	if (req->check == DD_CHECK_EXPECTED)
		req->check = DD_CHECK_WHOLE;
	dd_request_continue(req, DD_QUEUE_CHECK, run_check);
	return false;
}
