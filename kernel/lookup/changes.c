// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/random.h>

#include "base/device.h"
#include "lookup/changes.h"
#include "lookup/disks.h"
#include "meta/pageout.h"
#include "meta/schedule.h"

static u32 *stamp_of(struct dd_changes *changes, dd_logical_t logical)
{
	return &changes->slots[(logical.n >> changes->shift) % DD_CHANGE_SLOTS];
}

static void stamp(struct dd_changes *changes, u32 *slot)
{
	u32 seen = READ_ONCE(*slot), generation;

	/* A moment named meanwhile must find either the write or a stamp of its own generation. */
	smp_mb();
	while (seen < (generation = READ_ONCE(changes->generation)))
		if (try_cmpxchg(slot, &seen, generation))
			seen = generation;
}

static void stamp_disk(struct dd_lookup *lookup, dd_logical_t logical)
{
	struct dd_disk *disk;

	rcu_read_lock();
	disk = dd_disk_at(lookup, logical);
	if (disk)
		stamp(&lookup->changes, &disk->generation);
	rcu_read_unlock();
}

void dd_changes_note(struct dd_lookup *lookup, dd_logical_t first, unsigned int count)
{
	if (lookup->base->is_pool)
		stamp_disk(lookup, first);
	/* A write touches two parts at most. */
	stamp(&lookup->changes, stamp_of(&lookup->changes, first));
	stamp(&lookup->changes, stamp_of(&lookup->changes, dd_logical(first.n + count - 1)));
}

static void widen(struct dd_gap *gap, const struct dd_gap *other)
{
	gap->first = min(gap->first, other->first);
	gap->end = max(gap->end, other->end);
	gap->generation = max(gap->generation, other->generation);
}

static u64 distance(const struct dd_gap *a, const struct dd_gap *b)
{
	const u64 first = max(a->first, b->first), end = min(a->end, b->end);

	return first - min(first, end);
}

/* Joins the oldest gap to the nearest of the next oldest, which overstates the least. */
static void join_two(struct dd_changes *changes)
{
	struct dd_gap *gaps = changes->gaps, *last = &gaps[DD_GAPS - 1], *best = gaps, *gap;

	for (gap = gaps; gap < last; gap++)
		if (gap->generation < last->generation)
			swap(*gap, *last);
	for (gap = gaps; gap < last; gap++)
		if (gap->generation != best->generation ? gap->generation < best->generation :
		    distance(gap, last) < distance(best, last))
			best = gap;
	widen(best, last);
	changes->gap_count--;
}

void dd_changes_note_gap(struct dd_lookup *lookup, dd_logical_t first)
{
	struct dd_changes *changes = &lookup->changes;
	const struct dd_gap new = {
		first.n, first.n + DD_MAP_SLOTS, READ_ONCE(*stamp_of(changes, first))
	};
	unsigned int i;

	spin_lock(&changes->gap_lock);
	for (i = 0; i < changes->gap_count; i++)
		if (changes->gaps[i].generation == new.generation && !distance(&changes->gaps[i], &new))
			break;
	if (i < changes->gap_count) {
		widen(&changes->gaps[i], &new);
	} else {
		if (changes->gap_count == DD_GAPS)
			join_two(changes);
		changes->gaps[changes->gap_count++] = new;
	}
	spin_unlock(&changes->gap_lock);
}

static bool is_known(struct dd_changes *changes, u64 history, u64 generation)
{
	/* A moment in the future belongs to a later state than this copy of the volume. */
	return history && history == changes->history && generation <= changes->generation;
}

struct dd_gap dd_gap_since(struct dd_lookup *lookup, u64 history, u64 generation, u64 first, u64 end)
{
	struct dd_changes *changes = &lookup->changes;
	struct dd_gap found = { end, end };
	const struct dd_gap *gap;

	if (!is_known(changes, history, generation))
		return found;
	spin_lock(&changes->gap_lock);
	for (gap = changes->gaps; gap < changes->gaps + changes->gap_count; gap++)
		if (gap->generation >= generation && gap->end > first &&
		    max(gap->first, first) < found.first)
			found = (struct dd_gap){ max(gap->first, first), min(gap->end, end) };
	spin_unlock(&changes->gap_lock);
	return found;
}

/* The superblock has room for one gap, which covers them all. */
static void load_gaps(struct dd_changes *changes, const struct dd_notes *notes)
{
	changes->gaps[0] = (struct dd_gap){
		le64_to_cpu(notes->gap_first), le64_to_cpu(notes->gap_end),
		min_t(u64, le64_to_cpu(notes->gap_generation), changes->generation)
	};
	changes->gap_count = changes->gaps[0].first < changes->gaps[0].end;
}

static void save_gaps(struct dd_changes *changes, struct dd_notes *notes)
{
	struct dd_gap all = {};
	unsigned int i;

	spin_lock(&changes->gap_lock);
	if (changes->gap_count && changes->history)
		all = changes->gaps[0];
	for (i = 1; all.end && i < changes->gap_count; i++)
		widen(&all, &changes->gaps[i]);
	spin_unlock(&changes->gap_lock);
	notes->gap_first = cpu_to_le64(all.first);
	notes->gap_end = cpu_to_le64(all.end);
	notes->gap_generation = cpu_to_le64(all.generation);
}

static struct dd_page_id page_id(unsigned int page)
{
	return (struct dd_page_id){ page, DD_KIND_CHANGES, 0 };
}

static bool load_page(struct dd_lookup *lookup, unsigned int page, void *buffer)
{
	const u64 block = dd_table_block(&lookup->base->geo, page_id(page));
	unsigned int slot;

	if (dd_device_block(lookup->base->metadata, REQ_OP_READ | REQ_META, block, buffer) ||
	    dd_page_bad_sectors(buffer, lookup->base->seed, block, page_id(page)))
		return false;
	for (slot = 0; slot < DD_COUNT_SLOTS; slot++)
		lookup->changes.slots[page * DD_COUNT_SLOTS + slot] =
			min(dd_count_get(buffer, slot), lookup->changes.generation);
	return true;
}

void dd_changes_rescale(struct dd_lookup *lookup)
{
	/* At least two slots for each part of the data device's size. */
	const unsigned int shift = max(DD_MAP_SHIFT, order_base_2(lookup->base->geo.data_blocks /
								  (DD_CHANGE_SLOTS / 2)));

	if (shift != lookup->changes.shift)
		lookup->changes.history = 0;
	lookup->changes.shift = shift;
}

void dd_changes_load(struct dd_lookup *lookup)
{
	const struct dd_super *super = &lookup->meta->header.super;
	struct dd_changes *changes = &lookup->changes;
	unsigned int page;

	dd_changes_rescale(lookup);
	if (!(le64_to_cpu(super->flags) & DD_SUPER_CLEAN) ||
	    le64_to_cpu(super->generation) > DD_COUNT_MAX)
		return;

	changes->history = le64_to_cpu(super->history);
	changes->generation = le64_to_cpu(super->generation);
	load_gaps(changes, &super->notes);
	dd_commit_lock(lookup->meta);
	for (page = 0; changes->history && page < DD_CHANGE_PAGES; page++)
		if (!load_page(lookup, page, lookup->meta->pageout.buffers[0]))
			changes->history = 0;
	mutex_unlock(&lookup->meta->commit.lock);
}

int dd_changes_save(struct dd_lookup *lookup)
{
	struct dd_changes *changes = &lookup->changes;
	unsigned int page, slot;

	lockdep_assert_held(&lookup->meta->commit.lock);
	lookup->meta->header.super.history = cpu_to_le64(changes->history);
	lookup->meta->header.super.generation = cpu_to_le64(changes->generation);
	save_gaps(changes, &lookup->meta->header.super.notes);
	for (page = 0; changes->history && page < DD_CHANGE_PAGES; page++) {
		void *buffer = memset(dd_pageout_buffer(&lookup->meta->pageout), 0, DD_BLOCK_SIZE);

		for (slot = 0; slot < DD_COUNT_SLOTS; slot++)
			dd_count_set(buffer, slot, changes->slots[page * DD_COUNT_SLOTS + slot]);
		dd_pageout_add(&lookup->meta->pageout, buffer,
			       dd_table_block(&lookup->base->geo, page_id(page)), page_id(page));
	}
	return dd_pageout_sync(&lookup->meta->pageout);
}

void dd_changes_advance(struct dd_lookup *lookup)
{
	struct dd_changes *changes = &lookup->changes;
	unsigned int slot;

	if (changes->generation == DD_COUNT_MAX) {
		changes->history = 0;
		smp_store_mb(changes->generation, 0); /* see stamp() */
		for (slot = 0; slot < DD_CHANGE_SLOTS; slot++)
			WRITE_ONCE(changes->slots[slot], 0);
	}
	if (!changes->history) {
		spin_lock(&changes->gap_lock);
		changes->gap_count = 0;
		spin_unlock(&changes->gap_lock);
	}
	while (!changes->history)
		changes->history = get_random_u64() >> 1;
	smp_store_mb(changes->generation, changes->generation + 1); /* see stamp() */
}

bool dd_changed_since(struct dd_lookup *lookup, u64 history, u64 generation, dd_logical_t logical)
{
	struct dd_changes *changes = &lookup->changes;
	const struct dd_disk *disk;
	bool is_still;

	/* A pool has far more parts than slots, but most of them are in snapshots. */
	rcu_read_lock();
	disk = dd_disk_at(lookup, logical);
	is_still = disk && READ_ONCE(disk->generation) < generation;
	rcu_read_unlock();
	return !is_known(changes, history, generation) ||
	       (!is_still && READ_ONCE(*stamp_of(changes, logical)) >= generation);
}
