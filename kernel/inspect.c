// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Checks and renews stored fingerprints. A shared range lock on any entry that points to a block
 * keeps every write off that block, so what is read here belongs with what is stored.
 */
#include "volume.h"

struct inspection {
	struct dd_volume *vol;
	struct dd_lock lock;
	struct dd_cursor cursor;
	struct list_head blocks;	/* fate OPEN: to be read. candidate: the trusted fingerprint */
	bool verify;
};

static int look_up(struct inspection *job, u64 logical)
{
	struct dd_volume *vol = job->vol;
	struct dd_page *leaf = dd_map_find(vol, logical);
	struct dd_block *block;

	if (IS_ERR(leaf))
		return PTR_ERR(leaf);
	list_for_each_entry(block, &job->blocks, node) {
		bool trusted = false;

		block->logical = logical++;
		block->old = dd_map_entry(leaf, block->logical);
		block->protect = dd_span_at(vol, block->logical).protect;
		if (dd_entry_has_block(block->old))
			block->candidate = dd_fingerprint_read(vol, &job->cursor, block->old, &trusted);
		if (!trusted)
			block->candidate = 0;
		if (!dd_entry_has_block(block->old) || (!job->verify && block->candidate))
			dd_block_keep(block);
	}
	dd_page_put(vol, leaf);
	return 0;
}

/* Hashes each block that can be read, and returns how many it tried. */
static int read_and_hash(struct inspection *job)
{
	struct dd_volume *vol = job->vol;
	struct dd_block *block;
	struct dd_batch batch;
	int count = 0;

	dd_batch_init(&batch, vol, vol->data, REQ_OP_READ);
	list_for_each_entry(block, &job->blocks, node) {
		if (block->fate != DD_FATE_OPEN)
			continue;
		dd_batch_add(&batch, block->old, block->data, DD_COMPARE_BLOCKS);
		count++;
	}
	if (!dd_batch_wait(&batch))
		dd_blocks_hash(vol, &job->blocks, count, true);
	else
		list_for_each_entry(block, &job->blocks, node)
			if (block->fate == DD_FATE_OPEN &&
			    !dd_device_block(vol->data, REQ_OP_READ, block->old, block->data))
				dd_block_hash(vol, block);
	dd_count(vol, DD_STAT_BLOCKS_HASHED, count);
	return count;
}

static struct dd_inspected judge(struct inspection *job, struct dd_block *block)
{
	struct dd_inspected result = {
		block->logical, block->old, block->candidate, block->protect, DD_FINDING_SOUND
	};

	if (block->fate != DD_FATE_OPEN)
		return result;
	if (!block->hashed) {
		result.finding = DD_FINDING_UNREADABLE;
	} else if (block->candidate && !dd_block_matches(block, block->candidate)) {
		result.finding = DD_FINDING_DIFFERS;
	} else if (block->candidate != dd_block_fingerprint(block)) {
		/* It was missing, or is still private although its range is no longer protected. */
		result.fingerprint = dd_block_fingerprint(block);
		if (dd_is_writable(job->vol))
			dd_fingerprint_renew(job->vol, &job->cursor, block->old, result.fingerprint);
		if (block->candidate)
			dd_changes_note(job->vol, block->logical, block->logical + 1);
	}
	return result;
}

int dd_inspect(struct dd_volume *vol, u64 first, unsigned int count, bool verify,
	       void (*report)(const struct dd_inspected *block, void *context), void *context)
{
	struct inspection *job = kzalloc(sizeof(*job), GFP_NOIO);
	struct dd_block *block;
	unsigned int epoch;
	int result;

	if (!job)
		return -ENOMEM;
	job->vol = vol;
	job->verify = verify;
	INIT_LIST_HEAD(&job->blocks);
	dd_commit_throttle(vol);
	dd_lock_prepare(&job->lock, first, first + count, false);
	dd_lock_wait(&vol->locks, &job->lock);
	dd_blocks_get(&vol->compare_pool, count, &job->blocks);
	epoch = dd_epoch_enter(vol);

	result = look_up(job, first) ?: read_and_hash(job);
	list_for_each_entry(block, &job->blocks, node) {
		if (result >= 0 && dd_entry_has_block(block->old)) {
			const struct dd_inspected found = judge(job, block);

			report(&found, context);
		}
	}

	dd_cursor_release(vol, &job->cursor);
	dd_epoch_leave(vol, epoch);
	dd_blocks_put(&vol->compare_pool, &job->blocks);
	dd_lock_release(&vol->locks, &job->lock);
	kfree(job);
	return result;
}
