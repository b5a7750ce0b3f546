// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "meta/pageout.h"

int dd_pageout_init(struct dd_pageout *pageout, struct dd_meta *meta, blk_opf_t urgency)
{
	pageout->urgency = urgency;
	pageout->meta = meta;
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

static void send_write(struct dd_pageout *pageout, unsigned int i)
{
	const struct dd_page_write *write = &pageout->writes[i];
	struct dd_base *base = pageout->meta->base;

	if (!i)
		dd_batch_init(&pageout->batch, base, base->metadata,
			      REQ_OP_WRITE | REQ_META | pageout->urgency);
	dd_batch_add_sectors(&pageout->batch, write->sector, write->data, write->sectors, 16);
}

static void complete_writes(struct dd_pageout *pageout)
{
	struct dd_meta *meta = pageout->meta;
	bool stalled = false;
	unsigned int i;

	if (!pageout->pending)
		return;
	while (dd_batch_wait(&pageout->batch) && pageout->batch.status == BLK_STS_NOSPC) {
		const bool first = !stalled;

		stalled = true;
		if (!meta->listener->stall(meta, first))
			break;
		for (i = 0; i < pageout->pending; i++)
			send_write(pageout, i);
	}
	pageout->pending = 0;
	if (pageout->batch.status) {
		pageout->failed = true;
		dd_stop_writing(meta->base, "a metadata write to %pg failed", meta->base->metadata);
	}
	if (stalled)
		meta->listener->stall_end(meta);
}

void dd_pageout_add_sectors(struct dd_pageout *pageout, void *buffer, u64 block,
			    struct dd_page_id id, u8 sectors)
{
	struct dd_base *base = pageout->meta->base;
	const unsigned int granule = granule_of(base->metadata);
	const sector_t start = block * DD_BLOCK_SECTORS;
	unsigned int first, end, i;

	if (sectors && pageout->pending == ARRAY_SIZE(pageout->writes))
		complete_writes(pageout);
	if (pageout->failed || !sectors)
		return;
	pageout->unflushed = true;

	first = round_down((unsigned int)__ffs(sectors), granule);
	end = round_up((unsigned int)fls(sectors), granule);
	for (i = first; i < end; i++)
		dd_sector_seal(buffer + i * DD_SECTOR_SIZE, base->seed, start + i, id);
	pageout->writes[pageout->pending] =
		(struct dd_page_write){ buffer + first * DD_SECTOR_SIZE, start + first, end - first };
	send_write(pageout, pageout->pending++);
	dd_count(base, DD_STAT_METADATA_WRITES, 1);
}

void dd_pageout_add(struct dd_pageout *pageout, void *buffer, u64 block, struct dd_page_id id)
{
	dd_pageout_add_sectors(pageout, buffer, block, id, U8_MAX);
}

int dd_pageout_wait(struct dd_pageout *pageout)
{
	complete_writes(pageout);
	pageout->used = 0;
	return pageout->failed ? -EIO : 0;
}

int dd_pageout_sync(struct dd_pageout *pageout)
{
	int err = dd_pageout_wait(pageout);

	if (err || !pageout->unflushed)
		return err;
	pageout->unflushed = false;
	return dd_device_flush(pageout->meta->base, pageout->meta->base->metadata);
}

int dd_pageout_block(struct dd_meta *meta, struct block_device *bdev, u64 block, void *buffer)
{
	unsigned int refusals = 0;
	int err;

	dd_count(meta->base, DD_STAT_METADATA_WRITES, 1);
	do {
		err = dd_device_sectors(bdev, REQ_OP_WRITE | REQ_SYNC | REQ_META, block, buffer, 0,
					DD_BLOCK_SECTORS);
	} while (err == -ENOSPC && meta->listener->stall(meta, !refusals++));
	if (refusals)
		meta->listener->stall_end(meta);
	return err ? -EIO : 0;
}
