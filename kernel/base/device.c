// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/vmalloc.h>

#include "base/device.h"
#include "base/mode.h"

void dd_batch_init(struct dd_batch *batch, struct dd_base *base, struct block_device *bdev,
		   blk_opf_t opf)
{
	batch->base = base;
	batch->bdev = bdev;
	batch->opf = opf;
	batch->origin = NULL;
	batch->single = NULL;
	batch->open = NULL;
	batch->status = BLK_STS_OK;
	atomic_set(&batch->pending, 1);
}

static void batch_put(struct dd_batch *batch)
{
	if (atomic_dec_and_test(&batch->pending))
		batch->done(batch);
}

static void batch_end_io(struct bio *bio)
{
	struct dd_batch *batch = bio->bi_private;

	if (bio->bi_status)
		WRITE_ONCE(batch->status, bio->bi_status);
	if (batch->single)
		bio_uninit(bio);
	else
		bio_put(bio);
	batch_put(batch);
}

void dd_batch_send(struct dd_batch *batch)
{
	struct bio *bio = batch->open;

	if (!bio)
		return;
	batch->open = NULL;
	atomic_inc(&batch->pending);
	if (batch->origin) {
		bio->bi_ioprio = batch->origin->bi_ioprio;
		dm_submit_bio_remap(batch->origin, bio);
	} else {
		submit_bio(bio);
	}
}

static struct bio *new_bio(struct dd_batch *batch, unsigned int run)
{
	struct dd_single_bio *single = batch->single;

	if (!single)
		return bio_alloc_bioset(batch->bdev, min(run, BIO_MAX_VECS), batch->opf, GFP_NOIO,
					&batch->base->bios);
	/* With an origin, it gets that one's cgroup. */
	bio_init(&single->bio, batch->origin ? NULL : batch->bdev, &single->vec, 1, batch->opf);
	single->bio.bi_bdev = batch->bdev;
	return &single->bio;
}

static __always_inline void add(struct dd_batch *batch, sector_t sector, void *data,
				unsigned int bytes, unsigned int run)
{
	struct bio *bio = batch->open;

	if (bio && bio_end_sector(bio) == sector &&
	    bio_add_page(bio, virt_to_page(data), bytes, offset_in_page(data)))
		return;

	/* The bio set guarantees progress only to callers that hold no bio of it. */
	dd_batch_send(batch);
	bio = new_bio(batch, run);
	bio->bi_iter.bi_sector = sector;
	bio->bi_end_io = batch_end_io;
	bio->bi_private = batch;
	__bio_add_page(bio, virt_to_page(data), bytes, offset_in_page(data));
	batch->open = bio;
}

void dd_batch_add(struct dd_batch *batch, u64 block, void *buffer, unsigned int run)
{
	add(batch, block * DD_BLOCK_SECTORS, buffer, DD_BLOCK_SIZE, run);
}

void dd_batch_add_mapped(struct dd_batch *batch, u64 block, void *buffer, unsigned int count,
			 unsigned int run)
{
	flush_kernel_vmap_range(buffer, count * DD_BLOCK_SIZE);
	for (; count; count--, buffer += DD_BLOCK_SIZE)
		dd_batch_add(batch, block++, page_address(vmalloc_to_page(buffer)) + offset_in_page(buffer),
			     run);
}

void dd_batch_add_sectors(struct dd_batch *batch, sector_t sector, void *data, unsigned int sectors,
			  unsigned int run)
{
	add(batch, sector, data, sectors * DD_SECTOR_SIZE, run);
}

void dd_batch_submit(struct dd_batch *batch, void (*done)(struct dd_batch *batch))
{
	batch->done = done;
	dd_batch_send(batch);
	batch_put(batch);
}

static void wake_waiter(struct dd_batch *batch)
{
	complete(&batch->completion);
}

int dd_batch_wait(struct dd_batch *batch)
{
	might_sleep();
	init_completion(&batch->completion);
	dd_batch_submit(batch, wake_waiter);
	/* In steps, so that a slow disk is not reported as a hung task. */
	while (!wait_for_completion_io_timeout(&batch->completion, 10 * HZ))
		;
	return batch->status ? -EIO : 0;
}

int dd_device_sectors(struct block_device *bdev, blk_opf_t opf, u64 block, void *buffer,
		      unsigned int first, unsigned int sectors)
{
	struct bio_vec vec;
	struct bio bio;
	int err;

	buffer += first * DD_SECTOR_SIZE;
	bio_init(&bio, bdev, &vec, 1, opf);
	bio.bi_iter.bi_sector = block * DD_BLOCK_SECTORS + first;
	__bio_add_page(&bio, virt_to_page(buffer), sectors * DD_SECTOR_SIZE, offset_in_page(buffer));
	err = submit_bio_wait(&bio);
	bio_uninit(&bio);
	return err;
}

int dd_device_block(struct block_device *bdev, blk_opf_t opf, u64 block, void *buffer)
{
	return dd_device_sectors(bdev, opf, block, buffer, 0, DD_BLOCK_SECTORS) ? -EIO : 0;
}

void dd_bio_fill(struct bio *bio, struct bvec_iter *iter, const void *data, unsigned int bytes)
{
	while (bytes) {
		struct bio_vec vec = bio_iter_iovec(bio, *iter);

		vec.bv_len = min(vec.bv_len, bytes);
		memcpy_to_bvec(&vec, data);
		bio_advance_iter_single(bio, iter, vec.bv_len);
		data += vec.bv_len;
		bytes -= vec.bv_len;
	}
}

int dd_flush_has_failed(struct dd_base *base, struct block_device *bdev)
{
	base->flush_failed = true;
	return dd_stop_writing(base, "a flush of %pg failed", bdev);
}

static void note_flush_time(struct dd_base *base, u64 started_ns)
{
	const u64 before = READ_ONCE(base->flush_ns), now = ktime_get_ns() - started_ns;

	/* It falls at once, and rises slowly. */
	WRITE_ONCE(base->flush_ns, before && now > before ? before + (now - before) / 4 : now);
}

int dd_device_flush(struct dd_base *base, struct block_device *bdev)
{
	const u64 started = ktime_get_ns();

	dd_count(base, DD_STAT_DEVICE_FLUSHES, 1);
	if (blkdev_issue_flush(bdev))
		return dd_flush_has_failed(base, bdev);
	if (bdev == base->data)
		note_flush_time(base, started);
	return 0;
}
