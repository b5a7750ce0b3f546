// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

void *dd_writer_buffer(struct dd_volume *vol)
{
	struct dd_writer *writer = &vol->writer;

	if (writer->used == DD_WRITER_BUFFERS)
		dd_writer_wait(vol);
	return writer->buffers[writer->used++];
}

void dd_writer_add(struct dd_volume *vol, void *buffer, u64 block, struct dd_page_id id)
{
	struct dd_writer *writer = &vol->writer;

	if (writer->failed)
		return;
	if (!writer->started)
		dd_batch_init(&writer->batch, vol, vol->metadata,
			      REQ_OP_WRITE | REQ_SYNC | REQ_META);
	writer->started = true;
	writer->unflushed = true;
	dd_page_seal(buffer, vol->seed, block, id);
	dd_batch_add(&writer->batch, block, buffer, 16);
	dd_count(vol, DD_STAT_METADATA_WRITES, 1);
}

int dd_writer_wait(struct dd_volume *vol)
{
	struct dd_writer *writer = &vol->writer;

	if (writer->started && dd_batch_wait(&writer->batch)) {
		writer->failed = true;
		dd_stop_writing(vol, "a metadata write to %pg failed", vol->metadata);
	}
	writer->started = false;
	writer->used = 0;
	return writer->failed ? -EIO : 0;
}

int dd_writer_sync(struct dd_volume *vol)
{
	int err = dd_writer_wait(vol);

	if (err || !vol->writer.unflushed)
		return err;
	vol->writer.unflushed = false;
	return dd_device_flush(vol, vol->metadata);
}
