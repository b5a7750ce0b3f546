// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "meta/pageout.h"

void *dd_pageout_buffer(struct dd_meta *meta)
{
	struct dd_pageout *pageout = &meta->pageout;

	lockdep_assert_held(&meta->commit.lock);
	if (pageout->used == DD_PAGEOUT_BUFFERS)
		dd_pageout_wait(meta);
	return pageout->buffers[pageout->used++];
}

void dd_pageout_add(struct dd_meta *meta, void *buffer, u64 block, struct dd_page_id id)
{
	struct dd_pageout *pageout = &meta->pageout;

	lockdep_assert_held(&meta->commit.lock);
	if (pageout->failed)
		return;
	if (!pageout->started)
		dd_batch_init(&pageout->batch, meta->base, meta->base->metadata,
			      REQ_OP_WRITE | REQ_SYNC | REQ_META);
	pageout->started = true;
	pageout->unflushed = true;
	dd_page_seal(buffer, meta->base->seed, block, id);
	dd_batch_add(&pageout->batch, block, buffer, 16);
	dd_count(meta->base, DD_STAT_METADATA_WRITES, 1);
}

int dd_pageout_wait(struct dd_meta *meta)
{
	struct dd_pageout *pageout = &meta->pageout;

	lockdep_assert_held(&meta->commit.lock);
	if (pageout->started && dd_batch_wait(&pageout->batch)) {
		pageout->failed = true;
		dd_stop_writing(meta->base, "a metadata write to %pg failed", meta->base->metadata);
	}
	pageout->started = false;
	pageout->used = 0;
	return pageout->failed ? -EIO : 0;
}

int dd_pageout_sync(struct dd_meta *meta)
{
	int err = dd_pageout_wait(meta);

	if (err || !meta->pageout.unflushed)
		return err;
	meta->pageout.unflushed = false;
	return dd_device_flush(meta->base, meta->base->metadata);
}
