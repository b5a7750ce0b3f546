// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

void *dd_pageout_buffer(struct dd_volume *vol)
{
	struct dd_pageout *pageout = &vol->pageout;

	if (pageout->used == DD_PAGEOUT_BUFFERS)
		dd_pageout_wait(vol);
	return pageout->buffers[pageout->used++];
}

void dd_pageout_add(struct dd_volume *vol, void *buffer, u64 block, struct dd_page_id id)
{
	struct dd_pageout *pageout = &vol->pageout;

	if (pageout->failed)
		return;
	if (!pageout->started)
		dd_batch_init(&pageout->batch, vol, vol->metadata,
			      REQ_OP_WRITE | REQ_SYNC | REQ_META);
	pageout->started = true;
	pageout->unflushed = true;
	dd_page_seal(buffer, vol->seed, block, id);
	dd_batch_add(&pageout->batch, block, buffer, 16);
	dd_count(vol, DD_STAT_METADATA_WRITES, 1);
}

int dd_pageout_wait(struct dd_volume *vol)
{
	struct dd_pageout *pageout = &vol->pageout;

	if (pageout->started && dd_batch_wait(&pageout->batch)) {
		pageout->failed = true;
		dd_stop_writing(vol, "a metadata write to %pg failed", vol->metadata);
	}
	pageout->started = false;
	pageout->used = 0;
	return pageout->failed ? -EIO : 0;
}

int dd_pageout_sync(struct dd_volume *vol)
{
	int err = dd_pageout_wait(vol);

	if (err || !vol->pageout.unflushed)
		return err;
	vol->pageout.unflushed = false;
	return dd_device_flush(vol, vol->metadata);
}
