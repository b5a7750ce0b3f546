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

void dd_pageout_add(struct dd_pageout *pageout, void *buffer, u64 block, struct dd_page_id id)
{
	if (pageout->failed)
		return;
	if (!pageout->started)
		dd_batch_init(&pageout->batch, pageout->base, pageout->base->metadata,
			      REQ_OP_WRITE | REQ_META | pageout->urgency);
	pageout->started = true;
	pageout->unflushed = true;
	dd_page_seal(buffer, pageout->base->seed, block, id);
	dd_batch_add(&pageout->batch, block, buffer, 16);
	dd_count(pageout->base, DD_STAT_METADATA_WRITES, 1);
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
