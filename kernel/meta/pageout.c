// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "meta/pageout.h"

int dd_pageout_init(struct dd_pageout *pageout, struct dd_base *base, blk_opf_t urgency)
{
	pageout->urgency = urgency;
	pageout->base = base;
	return dd_data_alloc_all(pageout->buffers, DD_PAGEOUT_BUFFERS);
}

void dd_pageout_destroy(struct dd_pageout *pageout)
{
	dd_data_free_all(pageout->buffers, DD_PAGEOUT_BUFFERS);
}

void *dd_pageout_buffer(struct dd_pageout *pageout)
{
	if (pageout->used == DD_PAGEOUT_BUFFERS)
		dd_pageout_wait(pageout);
	return pageout->buffers[pageout->used++];
}

/* The sectors below which the device would have to read before it writes. */
static unsigned int granule_of(struct block_device *bdev)
{
	const unsigned int least = max(bdev_io_min(bdev), bdev_physical_block_size(bdev));

	return roundup_pow_of_two(min(least, DD_BLOCK_SIZE)) / DD_SECTOR_SIZE;
}

void dd_pageout_add_sectors(struct dd_pageout *pageout, void *buffer, u64 block,
			    struct dd_page_id id, u8 sectors)
{
	struct dd_base *base = pageout->base;
	const unsigned int granule = granule_of(base->metadata);
	const sector_t start = block * DD_BLOCK_SECTORS;
	unsigned int first, end, i;

	if (pageout->failed || !sectors)
		return;
	if (!pageout->started)
		dd_batch_init(&pageout->batch, base, base->metadata,
			      REQ_OP_WRITE | REQ_META | pageout->urgency);
	pageout->started = true;
	pageout->unflushed = true;

	first = round_down((unsigned int)__ffs(sectors), granule);
	end = round_up((unsigned int)fls(sectors), granule);
	for (i = first; i < end; i++)
		dd_sector_seal(buffer + i * DD_SECTOR_SIZE, base->seed, start + i, id);
	dd_batch_add_sectors(&pageout->batch, start + first, buffer + first * DD_SECTOR_SIZE,
			     end - first, 16);
	dd_count(base, DD_STAT_METADATA_WRITES, 1);
}

void dd_pageout_add(struct dd_pageout *pageout, void *buffer, u64 block, struct dd_page_id id)
{
	dd_pageout_add_sectors(pageout, buffer, block, id, U8_MAX);
}

int dd_pageout_wait(struct dd_pageout *pageout)
{
	if (pageout->started && dd_batch_wait(&pageout->batch)) {
		pageout->failed = true;
		dd_stop_writing(pageout->base, "a metadata write to %pg failed", pageout->base->metadata);
	}
	pageout->started = false;
	pageout->used = 0;
	return pageout->failed ? -EIO : 0;
}

int dd_pageout_sync(struct dd_pageout *pageout)
{
	int err = dd_pageout_wait(pageout);

	if (err || !pageout->unflushed)
		return err;
	pageout->unflushed = false;
	return dd_device_flush(pageout->base, pageout->base->metadata);
}
