// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/delay.h>
#include <linux/kthread.h>
#include <linux/sched/mm.h>

#include "base/device.h"
#include "base/mode.h"
#include "meta/cache.h"
#include "meta/damage.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/recount.h"
#include "meta/schedule.h"
#include "meta/space.h"

/* A directory this short, and any member's, is summed before the first request. */
#define PAGES_SUMMED_AT_ONCE 8

static struct dd_tally *tally_of(struct dd_meta *meta, u64 group)
{
	const struct dd_recount *recount = &meta->recount;
	unsigned int low = 0, high = recount->size;

	while (low < high) {
		struct dd_tally *tally = &recount->batch[(low + high) / 2];

		if (tally->group == group)
			return tally;
		if (tally->group < group)
			low = (low + high) / 2 + 1;
		else
			high = (low + high) / 2;
	}
	return NULL;
}

static u32 *count_of(struct dd_meta *meta, u64 block, enum dd_use use)
{
	const struct dd_place place = dd_place_of(&meta->base->geo, block, use);
	const struct dd_tally *tally = tally_of(meta, place.group);

	return tally ? &tally->counts[place.slot] : NULL;
}

static int count_block(struct dd_meta *meta, u64 holder, u64 block, enum dd_use use)
{
	u32 *count = count_of(meta, block, use);

	if (!count)
		return 0;
	if (use == DD_USE_TREE ? *count : *count >= DD_COUNT_MAX)
		return dd_damaged(meta->base, holder, "The map uses one block for two things");
	*count = use == DD_USE_TREE ? DD_COUNT_TREE : *count + 1;
	return 0;
}

int dd_recount_drop(struct dd_meta *meta, u64 leaf, dd_physical_t block)
{
	u32 *count = count_of(meta, block.n, DD_USE_DATA);

	lockdep_assert_held(&meta->commit.lock);
	if (!count || leaf >= meta->recount.next_leaf)
		return 0;
	if (!*count || *count == DD_COUNT_TREE)
		return dd_damaged(meta->base, block.n, "A leaf changed on disk during the recount");
	--*count;
	return 0;
}

static int keep_going(struct dd_meta *meta)
{
	cond_resched();
	return kthread_should_stop() || !dd_is_writable(meta->base) ? -EINTR : 0;
}

static struct dd_page_id child_id(const struct dd_page *parent, unsigned int slot)
{
	return (struct dd_page_id){
		parent->id.index * DD_MAP_SLOTS + slot, DD_KIND_MAP, parent->id.level - 1
	};
}

static void note_progress(struct dd_meta *meta, unsigned int pages)
{
	struct dd_recount *recount = &meta->recount;
	const u64 total = max_t(u64, atomic64_read(&meta->groups.tree_used), 1);
	u64 scan;

	recount->pages_scanned += pages;
	scan = min_t(u64, div64_u64(100 * recount->pages_scanned, total), 99);
	WRITE_ONCE(recount->percent, max_t(u64, recount->percent,
					   div64_u64(100 * recount->cleared + scan * recount->size,
						     recount->suspects)));
}

static int count_leaf(struct dd_meta *meta, const void *leaf, u64 block, struct dd_page_id id)
{
	int err = dd_map_check(meta, leaf, block, id) ?: count_block(meta, block, block, DD_USE_TREE);
	unsigned int slot;

	for (slot = 0; !err && slot < DD_MAP_SLOTS; slot++) {
		const u64 entry = dd_map_get(leaf, slot);
		struct dd_tally *tally;

		if (!dd_entry_has_block(entry))
			continue;
		err = count_block(meta, block, entry, DD_USE_DATA);
		/* A suspect group's part of the ledger does not change. */
		tally = dd_is_ledger_page(id) ? tally_of(meta, entry / DD_GROUP_BLOCKS) : NULL;
		if (tally)
			tally->ledger++;
	}
	return err;
}

/* Reads the leaves in some slots of their parent, past the cache and with the page-out's buffers. */
static int scan_leaves(struct dd_meta *meta, struct dd_page *parent, unsigned int first)
{
	void **buffers = meta->pageout.buffers;
	unsigned int i, leaves = 0;
	struct dd_batch batch;
	struct blk_plug plug;
	int err;

	dd_commit_lock(meta);
	dd_batch_init(&batch, meta->base, meta->base->metadata, REQ_OP_READ | REQ_META);
	blk_start_plug(&plug);
	/* Backwards, since map pages are allocated from the top down. */
	for (i = DD_PAGEOUT_BUFFERS; i--;) {
		const u64 block = dd_map_committed_child(parent, first + i);

		if (block)
			dd_batch_add(&batch, block, buffers[i], i + 1);
		leaves += block != 0;
	}
	err = dd_batch_wait(&batch);
	blk_finish_plug(&plug);

	for (i = 0; !err && i < DD_PAGEOUT_BUFFERS; i++) {
		const u64 block = dd_map_committed_child(parent, first + i);

		if (block)
			err = count_leaf(meta, buffers[i], block, child_id(parent, first + i));
	}
	meta->recount.next_leaf = child_id(parent, first + DD_PAGEOUT_BUFFERS).index;
	note_progress(meta, leaves);
	mutex_unlock(&meta->commit.lock);
	dd_count(meta->base, DD_STAT_METADATA_READS, leaves);
	return err;
}

/*
 * Pages that appear during the scan are skipped or not, which makes no difference: they lie in no
 * suspect group and point into none. The recursion is as deep as the tree.
 */
static int scan(struct dd_meta *meta, struct dd_page *page)
{
	unsigned int slot;
	int err = 0;

	if (page->id.level == 1) {
		for (slot = 0; !err && slot < DD_MAP_SLOTS; slot += DD_PAGEOUT_BUFFERS)
			err = keep_going(meta) ?: scan_leaves(meta, page, slot);
		return err;
	}

	for (slot = 0; !err && slot < DD_MAP_SLOTS; slot++) {
		const u64 block = dd_map_committed_child(page, slot);
		struct dd_page *child;

		if (!block)
			continue;
		child = dd_map_page(meta, child_id(page, slot), block);
		if (IS_ERR(child))
			return PTR_ERR(child);
		dd_commit_lock(meta);
		err = count_block(meta, page->block, block, DD_USE_TREE);
		note_progress(meta, 1);
		mutex_unlock(&meta->commit.lock);
		err = err ?: scan(meta, child);
		dd_page_put(meta, child);
	}
	return err;
}

/* Its drops did not know whether they were a block's last. */
static void forget_freed(struct dd_meta *meta, const struct dd_tally *tally)
{
	dd_physical_t bad = dd_physical(tally->group * DD_GROUP_BLOCKS);

	for (; dd_group_of(bad = dd_damage_next(&meta->damage, bad)) == tally->group; bad.n++) {
		const u32 count = tally->counts[bad.n % DD_GROUP_BLOCKS];

		if (!count || count == DD_COUNT_TREE)
			dd_damage_set(meta, bad, DD_FLAW_NONE);
	}
}

/* Writes a group's count pages. None is cached: nobody reads a suspect group's. */
static int rebuild(struct dd_meta *meta, struct dd_cursor *cursor, const struct dd_tally *tally)
{
	struct dd_descriptor desc = { .ledger = cpu_to_le32(tally->ledger) };
	unsigned int page, slot;

	for (page = 0; page < DD_COUNT_PAGES; page++) {
		const struct dd_page_id id = { dd_table_index(tally->group, page), DD_KIND_COUNTS,
					       0 };
		const u32 *counts = tally->counts + page * DD_COUNT_SLOTS;
		void *buffer;

		if (!memchr_inv(counts, 0, DD_COUNT_SLOTS * sizeof(*counts)))
			continue;
		buffer = memset(dd_pageout_buffer(meta), 0, DD_BLOCK_SIZE);
		for (slot = 0; slot < DD_COUNT_SLOTS; slot++) {
			dd_count_set(buffer, slot, counts[slot]);
			if (counts[slot] == DD_COUNT_TREE) {
				le32_add_cpu(&desc.tree_used, 1);
			} else if (counts[slot]) {
				le32_add_cpu(&desc.data_used, 1);
				le64_add_cpu(&desc.references, counts[slot]);
			}
		}
		desc.counts_written |= cpu_to_le64(BIT_ULL(page));
		dd_pageout_add(meta, buffer, dd_table_block(&meta->base->geo, id), id);
	}
	if (dd_pageout_wait(meta))
		return -EIO;
	forget_freed(meta, tally);
	dd_group_clear(meta, cursor->directory, tally->group, &desc);
	return 0;
}

/* Fills @batch with the next suspects, as far as memory allows, and returns how many. */
static int gather(struct dd_meta *meta, struct dd_tally *batch, unsigned int most)
{
	const u64 end = meta->groups.unsummed_end * DD_DIRECTORY_GROUPS;
	struct dd_cursor cursor = {};
	int size = 0, err = 0;
	u64 group;

	for (group = meta->recount.next_group; group < end && size < most; group++) {
		err = keep_going(meta) ?: dd_group_seek(meta, &cursor, group);
		if (err)
			break;
		if (!dd_group_is_suspect(&cursor, group))
			continue;
		batch[size].group = group;
		batch[size].counts = kvzalloc(DD_TALLY_BYTES, GFP_KERNEL | __GFP_NOWARN);
		if (!batch[size].counts) {
			err = size ? 0 : -ENOMEM;
			break;
		}
		size++;
	}
	dd_cursor_release(meta, &cursor);
	return err ?: size;
}

static void set_batch(struct dd_meta *meta, struct dd_tally *batch, unsigned int size)
{
	dd_commit_lock(meta);
	meta->recount.batch = batch;
	meta->recount.size = size;
	meta->recount.next_leaf = 0;
	meta->recount.pages_scanned = 0;
	mutex_unlock(&meta->commit.lock);
}

static int count_batch(struct dd_meta *meta, struct dd_tally *batch, unsigned int size)
{
	struct dd_recount *recount = &meta->recount;
	unsigned int i;
	int err;

	set_batch(meta, batch, size);
	err = scan(meta, meta->map.root);
	for (i = 0; !err && i < size; i++) {
		struct dd_cursor cursor = {};

		/* Before the lock: getting a page may take a commit. */
		err = dd_group_seek(meta, &cursor, batch[i].group);
		dd_commit_lock(meta);
		if (!err)
			err = dd_is_writable(meta->base) ? rebuild(meta, &cursor, &batch[i]) : -EINTR;
		mutex_unlock(&meta->commit.lock);
		dd_cursor_release(meta, &cursor);
		if (!err) {
			recount->cleared++;
			recount->next_group = batch[i].group + 1;
		}
	}
	set_batch(meta, NULL, 0);
	return err;
}

static int recount_some(struct dd_meta *meta)
{
	const unsigned int most = READ_ONCE(meta->recount.batch_limit);
	struct dd_tally *batch = kvcalloc(most, sizeof(*batch), GFP_KERNEL | __GFP_NOWARN);
	unsigned int i;
	int result;

	if (!batch)
		return -ENOMEM;
	result = gather(meta, batch, most);
	if (!result)
		result = dd_damaged(meta->base, 0, "The directory changed on disk during the recount");
	if (result > 0)
		result = count_batch(meta, batch, result);
	for (i = 0; i < most; i++)
		kvfree(batch[i].counts);
	kvfree(batch);

	if (!result) {
		dd_space_freed(meta);
		/* Closes the batch's idle groups, so that another crash does not undo the work. */
		dd_checkpoint_wait(meta);
		dd_checkpoint_wait(meta);
	}
	return result;
}

static int sum_page(struct dd_meta *meta)
{
	const int suspects = dd_groups_sum_page(meta);

	if (suspects < 0)
		return suspects;
	meta->recount.suspects += suspects;
	return 0;
}

static bool is_summed(struct dd_meta *meta)
{
	return meta->groups.summed == meta->groups.unsummed_end;
}

static bool is_done(struct dd_meta *meta)
{
	return is_summed(meta) && meta->recount.cleared == meta->recount.suspects;
}

static int run_recount(void *context)
{
	const unsigned int noio = memalloc_noio_save();
	struct dd_meta *meta = context;
	int err = 0;

	while (!err && !is_done(meta) && !kthread_should_stop()) {
		if (!is_summed(meta)) {
			err = sum_page(meta);
			dd_space_freed(meta);
		} else {
			err = keep_going(meta) ?: recount_some(meta);
		}
		if (err == -ENOMEM) {
			msleep(100);
			err = 0;
		}
	}
	if (err == -EIO)
		dd_stop_writing(meta->base, "the recount cannot read the metadata");
	if (is_done(meta)) {
		WRITE_ONCE(meta->recount.pending, false);
		meta->listener->recount_changed(meta);
		dd_space_freed(meta);
	}
	memalloc_noio_restore(noio);
	return 0;
}

void dd_recount_start(struct dd_meta *meta)
{
	struct dd_recount *recount = &meta->recount;
	struct task_struct *thread;

	/* A failure is met again by the thread. */
	while (!is_summed(meta) &&
	       (dd_has_grants(&meta->base->geo) || meta->groups.summed < PAGES_SUMMED_AT_ONCE) &&
	       !sum_page(meta))
		cond_resched();
	WRITE_ONCE(recount->pending, !is_done(meta));
	if (!recount->pending)
		return;

	meta->listener->recount_changed(meta);
	thread = kthread_create(run_recount, meta, "dedup-recount");
	if (IS_ERR(thread)) {
		dd_stop_writing(meta->base, "the recount's thread cannot be started");
		return;
	}
	recount->thread = get_task_struct(thread);
	wake_up_process(thread);
}

void dd_recount_stop(struct dd_meta *meta)
{
	struct task_struct *thread = meta->recount.thread;

	if (!thread)
		return;
	kthread_stop(thread);
	put_task_struct(thread);
	meta->recount.thread = NULL;
}
