// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "meta/group.h"
#include "meta/refcount.h"
#include "meta/schedule.h"
#include "upkeep/passdown.h"

#define THROTTLE_BACKLOG	1024
#define MAX_BACKLOG		4096	/* beyond it, only the part of the device is noted */
#define SWEEP_PATIENCE		(5 * HZ)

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

/* The blocks for each bit of `missed`. The sizes change only while there is nothing to do here. */
static u64 part_blocks(struct dd_meta *meta)
{
	return round_up(DIV_ROUND_UP_ULL(meta->base->geo.data_blocks, DD_MISSED_PARTS),
			(u64)DD_COUNT_SLOTS);
}

void dd_passdown_mark(struct dd_meta *meta, dd_physical_t block)
{
	set_bit(div64_u64(block.n, part_blocks(meta)), meta->passdown.missed);
}

void dd_passdown_sweep(struct dd_meta *meta)
{
	queue_work(meta->base->queues[DD_QUEUE_PASSDOWN], &meta->passdown.work);
}

void dd_passdown_note(struct dd_meta *meta, dd_physical_t block)
{
	const u64 base = round_down(block.n, (u64)DD_COUNT_SLOTS);
	struct dd_passdown *passdown = &meta->passdown;

	if (dd_setting(meta->base, DD_SET_DISCARD_PASSDOWN) != DD_ON)
		return;
	if (!passdown->open || passdown->open->base != base) {
		if (passdown->open)
			dd_passdown_start(meta);
		if (atomic_read(&passdown->backlog) < MAX_BACKLOG)
			passdown->open = kzalloc(sizeof(*passdown->open), GFP_NOWAIT | __GFP_NOWARN);
		if (!passdown->open) {
			dd_passdown_mark(meta, block);
			return;
		}
		passdown->open->base = base;
		atomic_inc(&passdown->backlog);
	}
	__set_bit(block.n - base, passdown->open->slots);
}

void dd_passdown_start(struct dd_meta *meta)
{
	close_open(&meta->passdown);
	if (dd_setting(meta->base, DD_SET_DISCARD_PASSDOWN) == DD_ON ||
	    atomic_read(&meta->passdown.backlog))
		queue_work(meta->base->queues[DD_QUEUE_PASSDOWN], &meta->passdown.work);
}

/* The discards for one count page, in the units that the device below can free. */
struct discards {
	struct dd_meta *meta;
	struct dd_cursor cursor;
	u32 unit;		/* in blocks */
	u32 phase;		/* how far into a unit block 0 lies */
	bool untouched;		/* the group lies beyond the directory, so all of it is free */
	struct bio *chain;
	u64 blocks;
};

static void find_unit(struct discards *job)
{
	const unsigned int bytes = bdev_discard_granularity(job->meta->base->data);
	const unsigned int offset = bdev_discard_alignment(job->meta->base->data);

	job->unit = (bytes | offset) % DD_BLOCK_SIZE ? 1 : max(bytes / DD_BLOCK_SIZE, 1U);
	job->phase = (job->unit - offset / DD_BLOCK_SIZE % job->unit) % job->unit;
}

/* The part of a unit that opens the device counts as one. It holds a superblock, so is never free. */
static u64 unit_start(const struct discards *job, u64 block)
{
	return block - min(block, (block + job->phase) % job->unit);
}

static u64 unit_end(const struct discards *job, u64 block)
{
	return unit_start(job, block + job->unit);
}

static unsigned int free_run(struct discards *job, u64 first, u64 most)
{
	if (!job->untouched)
		return dd_ref_free_run(job->meta, &job->cursor, dd_physical(first), most);
	return most && dd_block_is_usable(&job->meta->base->geo, first, DD_USE_DATA);
}

/* Discards the free units in [first, end), which the allocator is kept off. */
static void discard_free(struct discards *job, u64 first, u64 end)
{
	while (first < end) {
		u64 free_end = first, stop;
		unsigned int length;

		do {
			length = free_run(job, free_end, end - free_end);
			free_end += length;
		} while (length && free_end < end);

		stop = unit_start(job, free_end);
		if (stop > first) {
			__blkdev_issue_discard(job->meta->base->data, first * DD_BLOCK_SECTORS,
					       (stop - first) * DD_BLOCK_SECTORS, GFP_NOIO,
					       &job->chain);
			job->blocks += stop - first;
		}
		first = unit_end(job, free_end);
	}
}

/* Once the allocator is kept off: whatever it took before then, it had extended the directory for. */
static bool is_untouched(struct dd_meta *meta, u64 first)
{
	bool beyond;

	mutex_lock(&meta->alloc.rotor_lock);
	beyond = first / DD_GROUP_BLOCKS >= meta->groups.pages * DD_DIRECTORY_GROUPS;
	mutex_unlock(&meta->alloc.rotor_lock);
	return beyond && !dd_has_grants(&meta->base->geo);
}

/* Returns the blocks that it has discarded, or an error. */
static int discard_freed(struct dd_meta *meta, const struct dd_freed *freed, bool with_untouched)
{
	const u64 lowest = freed->base + find_first_bit(freed->slots, DD_COUNT_SLOTS);
	const u64 highest = freed->base + find_last_bit(freed->slots, DD_COUNT_SLOTS);
	struct dd_passdown *passdown = &meta->passdown;
	struct discards job = { .meta = meta };
	unsigned int first, end;
	struct blk_plug plug;
	u64 done = 0;
	int err = 0;

	find_unit(&job);
	mutex_lock(&passdown->busy_lock);
	WRITE_ONCE(passdown->busy_first, unit_start(&job, lowest));
	WRITE_ONCE(passdown->busy_end, unit_end(&job, highest));
	job.untouched = with_untouched && is_untouched(meta, passdown->busy_first);

	blk_start_plug(&plug);
	for_each_set_bitrange(first, end, freed->slots, DD_COUNT_SLOTS) {
		const u64 from = max(done, unit_start(&job, freed->base + first));

		done = unit_end(&job, freed->base + end - 1);
		discard_free(&job, from, done);
	}
	dd_cursor_release(meta, &job.cursor);
	if (job.chain) {
		err = submit_bio_wait(job.chain);
		bio_put(job.chain);
	}
	if (!err)
		dd_count(meta->base, DD_STAT_BLOCKS_PASSED_DOWN, job.blocks);
	blk_finish_plug(&plug);

	WRITE_ONCE(passdown->busy_end, 0);
	mutex_unlock(&passdown->busy_lock);
	return err ?: (int)job.blocks;
}

/* A failed discard loses nothing. */
static void pass_down(struct dd_meta *meta, const struct dd_freed *freed)
{
	if (dd_is_writable(meta->base) && dd_setting(meta->base, DD_SET_DISCARD_PASSDOWN) == DD_ON)
		discard_freed(meta, freed, false);
}

int dd_passdown_group(struct dd_meta *meta, u64 group)
{
	const u64 end = min((group + 1) * DD_GROUP_BLOCKS, meta->base->geo.data_blocks);
	struct dd_freed all = { .base = group * DD_GROUP_BLOCKS };
	struct discards units = { .meta = meta };
	int blocks = 0;

	find_unit(&units);
	for (; all.base < end; all.base += DD_COUNT_SLOTS) {
		/* A unit belongs to the page that it begins in. */
		const u64 first = all.base ? unit_end(&units, all.base - 1) - all.base : 0;
		int result;

		if (first >= DD_COUNT_SLOTS)
			continue;
		bitmap_zero(all.slots, DD_COUNT_SLOTS);
		bitmap_set(all.slots, first, DD_COUNT_SLOTS - first);
		result = dd_is_writable(meta->base) ? discard_freed(meta, &all, true) : -EROFS;
		if (result < 0)
			return result;
		blocks += result;
		cond_resched();
	}
	return blocks;
}

/* Discards what is free of one count page in a missed part. Returns false if none is left. */
static bool sweep_step(struct dd_meta *meta)
{
	struct dd_passdown *passdown = &meta->passdown;
	struct dd_freed all;

	if (passdown->sweep_at == passdown->sweep_end) {
		const unsigned int part = find_first_bit(passdown->missed, DD_MISSED_PARTS);

		if (part == DD_MISSED_PARTS)
			return false;
		clear_bit(part, passdown->missed);
		passdown->sweep_at = part * part_blocks(meta);
		passdown->sweep_end = passdown->sweep_at + part_blocks(meta);
	}
	all.base = passdown->sweep_at;
	bitmap_fill(all.slots, DD_COUNT_SLOTS);
	pass_down(meta, &all);
	passdown->sweep_at += DD_COUNT_SLOTS;
	return true;
}

static void run_sweep(struct work_struct *work)
{
	struct dd_meta *meta = container_of(work, struct dd_meta, passdown.sweep);

	if (sweep_step(meta))
		queue_work(meta->base->queues[DD_QUEUE_PASSDOWN], work);
}

static void run_passdown(struct work_struct *work)
{
	struct dd_meta *meta = container_of(work, struct dd_meta, passdown.work);
	struct dd_passdown *passdown = &meta->passdown;
	struct dd_freed *freed, *next;
	LIST_HEAD(queue);

	spin_lock(&passdown->lock);
	list_splice_init(&passdown->queue, &queue);
	spin_unlock(&passdown->lock);

	list_for_each_entry_safe(freed, next, &queue, node) {
		pass_down(meta, freed);
		kfree(freed);
		atomic_dec(&passdown->backlog);
		wake_up(&passdown->progress);
		cond_resched();
	}
	if (!bitmap_empty(passdown->missed, DD_MISSED_PARTS))
		queue_work(meta->base->queues[DD_QUEUE_PASSDOWN], &passdown->sweep);
}

void dd_passdown_throttle(struct dd_meta *meta)
{
	/* Drops become backlog only at a commit, so a long discard must not save them all up. */
	if (dd_setting(meta->base, DD_SET_DISCARD_PASSDOWN) == DD_ON &&
	    atomic_long_read(&meta->map.drops) > MAX_BACKLOG - THROTTLE_BACKLOG - DD_MAP_SLOTS)
		dd_chores_wait_or_stall(meta, DD_CHORE_COMMIT);
	wait_event(meta->passdown.progress, atomic_read(&meta->passdown.backlog) < THROTTLE_BACKLOG);
}

void dd_passdown_drain(struct dd_meta *meta)
{
	flush_work(&meta->passdown.work);
}

void dd_passdown_finish(struct dd_meta *meta)
{
	struct dd_passdown *passdown = &meta->passdown;
	unsigned long deadline;

	dd_passdown_drain(meta);
	cancel_work_sync(&passdown->sweep);
	deadline = jiffies + SWEEP_PATIENCE;
	while (time_before(jiffies, deadline) && sweep_step(meta))
		cond_resched();
	bitmap_zero(passdown->missed, DD_MISSED_PARTS);
	passdown->sweep_at = passdown->sweep_end;
}

void dd_passdown_init(struct dd_passdown *passdown)
{
	spin_lock_init(&passdown->lock);
	INIT_LIST_HEAD(&passdown->queue);
	init_waitqueue_head(&passdown->progress);
	mutex_init(&passdown->busy_lock);
	INIT_WORK(&passdown->work, run_passdown);
	INIT_WORK(&passdown->sweep, run_sweep);
}
