// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

#define THROTTLE_BACKLOG	1024
#define MAX_BACKLOG		4096	/* beyond it, freed blocks are not passed down */

/* Freed blocks that share a count page. */
struct dd_freed {
	struct list_head node;
	u64 base;
	DECLARE_BITMAP(slots, DD_COUNT_SLOTS);
};

static void close_open(struct dd_passdown *passdown)
{
	if (!passdown->open)
		return;
	spin_lock(&passdown->lock);
	list_add_tail(&passdown->open->node, &passdown->queue);
	spin_unlock(&passdown->lock);
	passdown->open = NULL;
}

void dd_passdown_note(struct dd_volume *vol, u64 block)
{
	const u64 base = round_down(block, (u64)DD_COUNT_SLOTS);
	struct dd_passdown *passdown = &vol->passdown;

	if (dd_setting(vol, DD_SET_DISCARD_PASSDOWN) != DD_ON)
		return;
	if (!passdown->open || passdown->open->base != base) {
		dd_passdown_start(vol);
		if (atomic_read(&passdown->backlog) >= MAX_BACKLOG)
			return;
		passdown->open = kzalloc(sizeof(*passdown->open), GFP_NOWAIT | __GFP_NOWARN);
		if (!passdown->open)
			return;
		passdown->open->base = base;
		atomic_inc(&passdown->backlog);
	}
	__set_bit(block - base, passdown->open->slots);
}

void dd_passdown_start(struct dd_volume *vol)
{
	close_open(&vol->passdown);
	if (atomic_read(&vol->passdown.backlog))
		queue_work(vol->queues[DD_QUEUE_PASSDOWN], &vol->passdown.work);
}

/* Keeps only the slots that are still free, and bars the allocator from them. */
static void reserve(struct dd_page *counts, struct dd_freed *freed)
{
	unsigned int slot;

	mutex_lock(&counts->lock);
	for_each_set_bit(slot, freed->slots, DD_COUNT_SLOTS) {
		if (dd_count_get(counts->data, slot)) {
			__clear_bit(slot, freed->slots);
			continue;
		}
		if (!counts->busy.end)
			counts->busy.first = slot;
		counts->busy.end = slot + 1;
	}
	mutex_unlock(&counts->lock);
}

static void discard(struct dd_volume *vol, const struct dd_freed *freed)
{
	unsigned int first, end;
	struct bio *chain = NULL;
	struct blk_plug plug;

	blk_start_plug(&plug);
	for_each_set_bitrange(first, end, freed->slots, DD_COUNT_SLOTS)
		__blkdev_issue_discard(vol->data, (freed->base + first) * DD_BLOCK_SECTORS,
				       (end - first) * DD_BLOCK_SECTORS, GFP_NOIO, &chain);
	/* A failed discard loses nothing. */
	if (chain && !submit_bio_wait(chain))
		dd_count(vol, DD_STAT_BLOCKS_PASSED_DOWN, bitmap_weight(freed->slots, DD_COUNT_SLOTS));
	if (chain)
		bio_put(chain);
	blk_finish_plug(&plug);
}

static void pass_down(struct dd_volume *vol, struct dd_freed *freed)
{
	struct dd_cursor cursor = {};

	if (dd_is_writable(vol) && dd_setting(vol, DD_SET_DISCARD_PASSDOWN) == DD_ON &&
	    !dd_ref_seek(vol, &cursor, dd_place_of(&vol->geo, freed->base, DD_USE_DATA))) {
		mutex_lock(&vol->passdown.busy_lock);
		if (!dd_block_is_foreign(vol, &cursor, freed->base)) {
			reserve(cursor.table, freed);
			discard(vol, freed);
		}
		mutex_lock(&cursor.table->lock);
		cursor.table->busy.end = 0;
		mutex_unlock(&cursor.table->lock);
		mutex_unlock(&vol->passdown.busy_lock);
	}
	dd_cursor_release(vol, &cursor);
}

static void run_passdown(struct work_struct *work)
{
	struct dd_volume *vol = container_of(work, struct dd_volume, passdown.work);
	struct dd_passdown *passdown = &vol->passdown;
	struct dd_freed *freed, *next;
	LIST_HEAD(queue);

	spin_lock(&passdown->lock);
	list_splice_init(&passdown->queue, &queue);
	spin_unlock(&passdown->lock);

	list_for_each_entry_safe(freed, next, &queue, node) {
		pass_down(vol, freed);
		kfree(freed);
		atomic_dec(&passdown->backlog);
		wake_up(&passdown->progress);
		cond_resched();
	}
}

void dd_passdown_throttle(struct dd_volume *vol)
{
	/* Drops become backlog only at a commit, so a long discard must not save them all up. */
	if (dd_setting(vol, DD_SET_DISCARD_PASSDOWN) == DD_ON &&
	    atomic_long_read(&vol->map.drops) > MAX_BACKLOG - THROTTLE_BACKLOG - DD_MAP_SLOTS)
		dd_commit_wait(vol);
	wait_event(vol->passdown.progress, atomic_read(&vol->passdown.backlog) < THROTTLE_BACKLOG);
}

void dd_passdown_drain(struct dd_volume *vol)
{
	flush_work(&vol->passdown.work);
}

void dd_passdown_init(struct dd_passdown *passdown)
{
	spin_lock_init(&passdown->lock);
	INIT_LIST_HEAD(&passdown->queue);
	init_waitqueue_head(&passdown->progress);
	mutex_init(&passdown->busy_lock);
	INIT_WORK(&passdown->work, run_passdown);
}
