// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/delay.h>
#include <linux/kthread.h>

#include "base/mode.h"
#include "meta/alloc.h"
#include "meta/commit.h"
#include "meta/condense.h"
#include "meta/damage.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/salvage.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "upkeep/recount.h"
#include "upkeep/survey.h"
#include "upkeep/tally.h"

/* A directory this short, and any member's, is summed before the first request. */
#define PAGES_SUMMED_AT_ONCE 8

static int used_twice(struct dd_meta *meta, u64 holder)
{
	return dd_damaged(meta->base, holder, "The map uses one block for two things");
}

void dd_recount_drop(struct dd_upkeep *upkeep, unsigned int counted_by, dd_physical_t block)
{
	struct dd_recount *recount = &upkeep->recount;
	struct dd_tally *tally;

	lockdep_assert_held(&upkeep->lock);
	mutex_lock(&recount->tallies.lock);
	tally = dd_tally_of(&recount->tallies, dd_group_of(block));
	if (tally && counted_by == recount->scan &&
	    !dd_tally_subtract(tally, block.n % DD_GROUP_BLOCKS))
		dd_stop_writing(upkeep->base, "the recount has lost track of block %llu", block.n);
	mutex_unlock(&recount->tallies.lock);
}

static int keep_going(struct dd_meta *meta)
{
	cond_resched();
	return kthread_should_stop() || !dd_is_writable(meta->base) ? -EINTR : 0;
}

static void set_position(struct dd_upkeep *upkeep, u64 next_leaf)
{
	WRITE_ONCE(upkeep->meta->recount.position,
		   (u64)upkeep->recount.scan << DD_SCAN_SHIFT | next_leaf);
}

/* With the leaf locked. Entries that name consecutive blocks of one group, or one pack, are counted together. */
static int count_entries(struct dd_upkeep *upkeep, const struct dd_page *leaf)
{
	struct dd_tallies *tallies = &upkeep->recount.tallies;
	unsigned int slot, length;
	int err = 0;

	for (slot = 0; !err && slot < DD_MAP_SLOTS; slot += length) {
		const u64 entry = dd_map_get(leaf->data, slot);
		const struct dd_place place = dd_place_of(&upkeep->base->geo, entry, DD_USE_DATA);
		const unsigned int most = min(DD_MAP_SLOTS - slot,
					      dd_is_packed(entry) ? DD_PACK_PLACES - dd_pack_place(entry) :
								    DD_GROUP_BLOCKS - place.slot);
		struct dd_tally *tally;

		length = 1;
		if (!dd_entry_has_data(entry))
			continue;
		while (length < most && dd_map_get(leaf->data, slot + length) == entry + length)
			length++;
		if (dd_is_packed(entry)) {
			err = dd_tally_add_packed(tallies, dd_physical(entry + length - 1), length);
			continue;
		}
		err = dd_tally_add(tallies, DD_USE_DATA, place, length, DD_COUNT_MAX);
		/* A suspect group's part of the ledger does not change. */
		tally = dd_is_ledger_page(leaf->id) ? dd_tally_of(tallies, place.group) : NULL;
		if (tally)
			tally->ledger += length;
	}
	return err;
}

/*
 * Pages that appear during the scan are skipped or not, which makes no difference: they lie in no
 * suspect group and point into none.
 */
static int count_page(struct dd_survey *survey, struct dd_page *page)
{
	struct dd_upkeep *upkeep = survey->upkeep;
	struct dd_tallies *tallies = &upkeep->recount.tallies;
	int err;

	mutex_lock(&tallies->lock);
	err = dd_tally_add(tallies, DD_USE_TREE,
			   dd_place_of(&upkeep->base->geo, page->block, DD_USE_TREE), 1, 1);
	if (!err && !page->id.level) {
		mutex_lock(&page->lock);
		dd_leaf_give_up(upkeep->meta, page);
		err = count_entries(upkeep, page);
		if (!err)
			set_position(upkeep, page->id.index + 1);
		mutex_unlock(&page->lock);
	}
	mutex_unlock(&tallies->lock);
	dd_map_note_if_empty(upkeep->meta, page);
	upkeep->recount.pages_scanned++;
	return err == -EOVERFLOW ? used_twice(upkeep->meta, page->block) : err;
}

static int note_progress(struct dd_survey *survey, u64 reached)
{
	struct dd_recount *recount = &survey->upkeep->recount;
	struct dd_meta *meta = survey->upkeep->meta;
	const u64 total = max_t(u64, atomic64_read(&meta->groups.tree_used), 1);
	const u64 scanned = min_t(u64, div64_u64(100 * recount->pages_scanned, total), 99);
	const u64 percent = div64_u64(100 * recount->cleared + scanned * recount->tallies.size,
				      recount->suspects);

	WRITE_ONCE(meta->recount.percent, max_t(u64, meta->recount.percent, percent));
	return keep_going(meta);
}

static int scan(struct dd_upkeep *upkeep)
{
	struct dd_map *map = &upkeep->meta->map;
	struct dd_survey survey = {
		.upkeep = upkeep, .end = dd_map_span(map->root->id),
		.visit = count_page, .pause = note_progress,
	};

	/* It will see every empty page. */
	spin_lock(&map->lock);
	map->unswept_end = 0;
	spin_unlock(&map->lock);
	upkeep->recount.pages_scanned = 0;
	return dd_survey(&survey);
}

/* Its drops did not know whether they were a block's last. */
static void forget_freed(struct dd_meta *meta, const struct dd_tally *tally)
{
	dd_physical_t bad = dd_physical(tally->group * DD_GROUP_BLOCKS);
	unsigned int slot;

	/* The entries of a bad sector have gone with no drop. */
	if (dd_total(meta->base, DD_STAT_BAD_LEAVES))
		for (slot = 0; slot < DD_GROUP_BLOCKS; slot++)
			if (!dd_tally_get(tally, DD_USE_DATA, slot))
				meta->listener->forget(meta, dd_physical_add(bad, slot));
	for (; dd_group_of(bad = dd_damage_next(&meta->damage, bad)) == tally->group; bad.n++)
		if (!dd_tally_get(tally, DD_USE_DATA, bad.n % DD_GROUP_BLOCKS))
			dd_damage_set(meta, bad, DD_FLAW_NONE);
}

/*
 * Fills in the tail that begins at @slot, unless drops have left its head no reference. Returns its
 * length, or 0 if entries point into it.
 */
static unsigned int fill_tail(const struct dd_tally *tally, unsigned int slot, void *buffer,
			      struct dd_descriptor *desc)
{
	const u32 head = dd_tally_get(tally, DD_USE_DATA, slot - 1);
	const u32 places = dd_tally_get(tally, DD_USE_DATA, slot);
	unsigned int length = 0;

	if (!places || places > DD_PACK_PLACES)
		return 0;
	do {
		if (length && dd_tally_get(tally, DD_USE_DATA, slot))
			return 0;
		dd_count_set(buffer, slot % DD_COUNT_SLOTS, head ? DD_COUNT_TAIL + places - 1 : 0);
		length++;
	} while (++slot % DD_COUNT_SLOTS && dd_tally_get(tally, DD_USE_TREE, slot) == DD_TALLY_TAIL);

	if (head) {
		le32_add_cpu(&desc->data_used, length);
		le16_add_cpu(&desc->pack_blocks, length + 1);
		le32_add_cpu(&desc->packed_blocks, min(head, places));
	}
	return length;
}

/* Returns false if a block is two things at once. */
static bool fill_counts(const struct dd_tally *tally, unsigned int page, void *buffer,
			struct dd_descriptor *desc)
{
	const bool has_pages = tally->rows[DD_USE_TREE][page];
	unsigned int slot = page * DD_COUNT_SLOTS, step, data = 0;
	u64 references = 0;

	memset(buffer, 0, DD_BLOCK_SIZE);
	for (; slot < (page + 1) * DD_COUNT_SLOTS; slot += step) {
		const u32 count = dd_tally_get(tally, DD_USE_DATA, slot);
		const u32 kind = has_pages ? dd_tally_get(tally, DD_USE_TREE, slot) : 0;

		step = kind == DD_TALLY_TAIL ? fill_tail(tally, slot, buffer, desc) : 1;
		if (!step || (kind == 1 && count))
			return false;
		if (kind == 1) {
			dd_count_set(buffer, slot % DD_COUNT_SLOTS, DD_COUNT_TREE);
			le32_add_cpu(&desc->tree_used, 1);
		} else if (count && !kind) {
			dd_count_set(buffer, slot % DD_COUNT_SLOTS, count);
			data++;
			references += count;
		}
	}
	le32_add_cpu(&desc->data_used, data);
	le64_add_cpu(&desc->references, references);
	return true;
}

/* Writes a group's count pages. None is cached: nobody reads a suspect group's. */
static int rebuild(struct dd_upkeep *upkeep, struct dd_cursor *cursor, const struct dd_tally *tally)
{
	struct dd_descriptor desc = { .ledger = cpu_to_le16(tally->ledger) };
	struct dd_meta *meta = upkeep->meta;
	unsigned int page;
	int err = 0;

	for (page = 0; !err && page < DD_COUNT_PAGES; page++) {
		const struct dd_page_id id = { dd_table_index(tally->group, page), DD_KIND_COUNTS };
		const u64 block = dd_table_block(&meta->base->geo, id);
		void *buffer;

		if (!dd_tally_has_page(tally, page))
			continue;
		buffer = dd_pageout_buffer(&upkeep->pageout);
		err = fill_counts(tally, page, buffer, &desc) ? 0 : used_twice(meta, block);
		desc.counts_written |= cpu_to_le64(BIT_ULL(page));
		if (!err)
			dd_pageout_add(&upkeep->pageout, buffer, block, id);
	}
	if (dd_pageout_wait(&upkeep->pageout) || err)
		return -EIO;
	forget_freed(meta, tally);
	dd_group_clear(meta, cursor->directory, tally->group, &desc);
	return 0;
}

static int clear_batch(struct dd_upkeep *upkeep)
{
	struct dd_recount *recount = &upkeep->recount;
	struct dd_meta *meta = upkeep->meta;
	unsigned int i;
	int err = 0;

	dd_chores_wait(meta, DD_CHORE_COMMIT);
	for (i = 0; !err && i < recount->tallies.size; i++) {
		const struct dd_tally *tally = &recount->tallies.groups[i];
		struct dd_cursor cursor = {};

		/* Before the lock: both may take a chore. */
		dd_commit_throttle(meta);
		err = dd_group_seek(meta, &cursor, tally->group);
		/* It keeps drops off the tally, until they can go to the group itself. */
		mutex_lock(&upkeep->lock);
		err = err ?: keep_going(meta) ?: rebuild(upkeep, &cursor, tally);
		mutex_unlock(&upkeep->lock);
		dd_cursor_release(meta, &cursor);
		if (!err) {
			recount->cleared++;
			recount->next_group = tally->group + 1;
			dd_space_freed(meta);
		}
	}
	return err;
}

/* Makes a batch of the next suspects, as far as memory allows. */
static int gather_batch(struct dd_upkeep *upkeep)
{
	struct dd_recount *recount = &upkeep->recount;
	struct dd_tallies *tallies = &recount->tallies;
	struct dd_meta *meta = upkeep->meta;
	const u64 end = meta->groups.unsummed_end * DD_DIRECTORY_GROUPS;
	struct dd_cursor cursor = {};
	int most, size = 0, err = 0;
	u64 group;

	mutex_lock(&tallies->lock);
	most = dd_tallies_create(tallies, recount->suspects - recount->cleared,
				 READ_ONCE(meta->recount.memory));
	recount->scan++;
	set_position(upkeep, 0);
	mutex_unlock(&tallies->lock);

	for (group = recount->next_group; !err && group < end && size < most; group++) {
		err = keep_going(meta) ?: dd_group_seek(meta, &cursor, group);
		if (!err && dd_group_is_suspect(&cursor, group))
			tallies->groups[size++].group = group;
	}
	dd_cursor_release(meta, &cursor);
	if (err || most < 0)
		return err ?: most;
	if (!size)
		return dd_damaged(meta->base, 0, "The directory changed on disk during the recount");
	mutex_lock(&tallies->lock);
	tallies->size = size;
	mutex_unlock(&tallies->lock);
	return 0;
}

static int recount_some(struct dd_upkeep *upkeep)
{
	struct dd_tallies *tallies = &upkeep->recount.tallies;
	const int err = gather_batch(upkeep) ?: scan(upkeep) ?: clear_batch(upkeep);

	mutex_lock(&tallies->lock);
	dd_tallies_destroy(tallies);
	mutex_unlock(&tallies->lock);
	if (err)
		return err;
	/* Closes the batch's idle groups, so that another crash does not undo the work. */
	dd_chores_wait(upkeep->meta, DD_CHORES_CHECKPOINT);
	dd_chores_wait(upkeep->meta, DD_CHORES_CHECKPOINT);
	return 0;
}

static int sum_page(struct dd_upkeep *upkeep)
{
	const int suspects = dd_groups_sum_page(upkeep->meta);

	if (suspects < 0)
		return suspects;
	upkeep->recount.suspects += suspects;
	return 0;
}

static bool is_summed(struct dd_meta *meta)
{
	return meta->groups.summed == meta->groups.unsummed_end;
}

static bool is_done(struct dd_upkeep *upkeep)
{
	return is_summed(upkeep->meta) && upkeep->recount.cleared == upkeep->recount.suspects;
}

void dd_recount(struct dd_upkeep *upkeep)
{
	struct dd_meta *meta = upkeep->meta;
	int err = 0;

	while (!err && !is_done(upkeep) && !kthread_should_stop()) {
		if (!is_summed(meta)) {
			err = sum_page(upkeep);
			dd_space_freed(meta);
		} else {
			err = keep_going(meta) ?: recount_some(upkeep);
		}
		if (err == -ENOMEM) {
			msleep(100);
			err = 0;
		}
	}
	if (err == -EIO)
		dd_stop_writing(meta->base, "the recount cannot read the metadata");
	if (is_done(upkeep)) {
		/* Under the lock, so that no empty page is left to a sweep that has begun. */
		spin_lock(&meta->map.lock);
		WRITE_ONCE(meta->recount.pending, false);
		spin_unlock(&meta->map.lock);
		meta->listener->recount_changed(meta);
		dd_space_freed(meta);
	}
}

void dd_recount_begin(struct dd_upkeep *upkeep)
{
	struct dd_meta *meta = upkeep->meta;
	const bool was_pending = dd_is_recounting(meta);

	/* A failure is met again by the thread. */
	while (!is_summed(meta) &&
	       (dd_has_grants(&meta->base->geo) || meta->groups.summed < PAGES_SUMMED_AT_ONCE) &&
	       !sum_page(upkeep))
		cond_resched();
	WRITE_ONCE(meta->recount.pending, !is_done(upkeep));
	if (was_pending || dd_is_recounting(meta))
		meta->listener->recount_changed(meta);
}

void dd_recount_restart(struct dd_upkeep *upkeep)
{
	dd_groups_unsum(upkeep->meta);
	upkeep->recount.suspects = 0;
	upkeep->recount.cleared = 0;
	upkeep->recount.next_group = 0;
	WRITE_ONCE(upkeep->meta->recount.percent, 0);
}

/* Returns false if someone still uses one of them. */
static bool drop_count_pages(struct dd_meta *meta, u64 group)
{
	unsigned int number;
	bool gone = true;

	for (number = 0; gone && number < DD_COUNT_PAGES; number++) {
		const struct dd_page_id id = { dd_table_index(group, number), DD_KIND_COUNTS };
		struct dd_page *page = dd_page_peek(meta, id);

		gone = !page || dd_page_detach(meta, page);
		dd_page_put(meta, page);
		dd_summary_forget(meta, id);
	}
	return gone;
}

void dd_recount_spoiled(struct dd_upkeep *upkeep)
{
	struct dd_meta *meta = upkeep->meta;
	struct dd_cursor cursor = {};
	unsigned long index;
	void *entry;

	/* First, since a directory page may have an open group only if it is to be summed. */
	dd_recount_restart(upkeep);
	dd_alloc_leave_groups(&meta->alloc);
	xa_for_each(&meta->spoiled, index, entry) {
		if (dd_group_seek(meta, &cursor, index / 64) || !drop_count_pages(meta, index / 64))
			continue;
		dd_group_suspect(meta, cursor.directory, index / 64);
		xa_erase(&meta->spoiled, index);
	}
	dd_cursor_release(meta, &cursor);
	dd_commit_lock(meta);
	if (dd_is_writable(meta->base))
		dd_groups_sync(meta);
	dd_commit_unlock(meta);
}
