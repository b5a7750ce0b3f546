// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "lookup/changes.h"
#include "lookup/sample.h"
#include "meta/alloc.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/salvage.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "meta/super.h"
#include "shrink/forward.h"
#include "shrink/tail.h"

/* Of one message. */
#define MEASURED_GROUPS (256 * DD_DIRECTORY_GROUPS)

struct tail_use {
	u64 data;
	u64 in_packs;
	u64 pages;
	u64 tables;	/* of whole groups */
};

static int store_limit(struct dd_meta *meta, u64 limit)
{
	int err = -EROFS;

	dd_commit_lock(meta);
	if (dd_is_writable(meta->base)) {
		WRITE_ONCE(meta->limit, limit);
		err = dd_super_write(meta, false);
	}
	dd_commit_unlock(meta);
	return err;
}

int dd_answer_limit(struct dd_control *control, u64 limit)
{
	struct dd_meta *meta = control->meta;
	int err;

	if (limit && (limit < DD_MIN_DEVICE_BLOCKS ||
		      limit > bdev_nr_sectors(control->base->data) / DD_BLOCK_SECTORS)) {
		DMERR("%s: A limit is at least 32 MiB, and at most the data device's size", control->base->name);
		return -EINVAL;
	}
	if (limit == dd_limit_in_force(meta))
		return 0;
	if (limit && limit < dd_usable_geometry(meta).data_blocks) {
		if (dd_is_recounting(meta))
			return -EBUSY;
		if (dd_chores_wait_or_stall(meta, DD_CHORES_RECLAIM) || !dd_space_fits_in(meta, limit))
			return -ENOSPC;
	}
	dd_forwards_end(control);
	err = store_limit(meta, limit);
	dd_alloc_leave_groups(&meta->alloc);
	dd_space_freed(meta);
	return err;
}

static int measure_slots(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_place place,
			 struct tail_use *use)
{
	bool follows_head = false;

	while (place.slot < DD_GROUP_BLOCKS) {
		const int err = dd_ref_seek(meta, cursor, place);

		if (err)
			return err;
		mutex_lock(&cursor->table->lock);
		do {
			const u32 count = dd_count_get(cursor->table->data, place.slot % DD_COUNT_SLOTS);

			use->pages += count == DD_COUNT_TREE;
			use->data += count && count != DD_COUNT_TREE;
			if (dd_count_is_tail(count))
				use->in_packs += 1 + follows_head;
			follows_head = count && count <= DD_COUNT_MAX;
		} while (++place.slot % DD_COUNT_SLOTS);
		mutex_unlock(&cursor->table->lock);
	}
	return 0;
}

static void measure_group(struct dd_meta *meta, struct dd_cursor *cursor, u64 group, struct tail_use *use)
{
	const struct dd_descriptor desc = dd_group_descriptor(cursor->directory, group);

	use->data += le32_to_cpu(desc.data_used);
	use->in_packs += le16_to_cpu(desc.pack_blocks);
	use->pages += dd_is_split(&meta->base->geo) ? 0 : le32_to_cpu(desc.tree_used);
	use->tables += hweight64(le64_to_cpu(desc.counts_written)) +
		       hweight64(le64_to_cpu(desc.fingerprints_written));
}

/* Adds up to @most groups from *@from on. That becomes where to go on, or 0. */
static int measure(struct dd_meta *meta, u64 *from, u64 most, struct tail_use *use)
{
	const u64 end = min3(dd_groups(&meta->base->geo), READ_ONCE(meta->groups.pages) * DD_DIRECTORY_GROUPS,
			     DIV_ROUND_UP_ULL(meta->base->geo.data_blocks, DD_GROUP_BLOCKS));
	struct dd_place place = dd_place_of(&meta->base->geo, *from, DD_USE_DATA);
	struct dd_cursor cursor = {};
	int err = 0;

	for (; !err && place.group < end && most--; place = (struct dd_place){ place.group + 1 }) {
		err = dd_group_seek(meta, &cursor, place.group);
		if (!err && place.slot)
			err = measure_slots(meta, &cursor, place, use);
		else if (!err)
			measure_group(meta, &cursor, place.group, use);
		cond_resched();
	}
	dd_cursor_release(meta, &cursor);
	*from = place.group < end ? place.group * DD_GROUP_BLOCKS : 0;
	return err;
}

int dd_answer_beyond(struct dd_control *control, dd_physical_t from, struct dd_reply *reply)
{
	struct tail_use use = {};
	int err;

	dd_drops_await(control->meta);
	err = measure(control->meta, &from.n, MEASURED_GROUPS, &use);
	if (err)
		return err;
	dd_say(reply, "%llu %llu %llu\nnext %llu\n", use.data, use.in_packs, use.pages, from.n);
	return 1;
}

int dd_tail_check(struct dd_meta *meta)
{
	dd_physical_t bad = dd_physical(meta->limit);
	struct tail_use use = {};
	u64 from = meta->limit;
	const int err = dd_any_counts_spoiled(meta) ? -EBUSY : measure(meta, &from, U64_MAX, &use);

	if (err || use.data || use.pages)
		return err ?: -ETXTBSY;
	/* A crash may have left a free block on record, which must not lie beyond the device. */
	while ((bad = dd_damage_next(&meta->damage, bad)).n < DD_MAX_DEVICE_BLOCKS)
		dd_damage_set(meta, bad, DD_FLAW_NONE);
	return 0;
}

/* On a metadata device the groups stay, for the sake of their pools. */
static int forget_groups(struct dd_meta *meta, u64 first)
{
	u64 from = first * DD_GROUP_BLOCKS;
	unsigned long page = dd_table_index(first, 0);
	struct tail_use use = {};
	int err = measure(meta, &from, U64_MAX, &use) ?: dd_groups_blank(meta, first);

	if (err)
		return err;
	dd_commit_lock(meta);
	err = dd_groups_cut(meta, first, use.tables);
	dd_commit_unlock(meta);
	if (err)
		return err;
	for (; dd_lapses_next(&meta->lapses, &page); page++)
		dd_lapses_forget(&meta->lapses, page);
	/* If the device grows again, its tables must begin blank. */
	dd_cache_evict_unused(meta);
	return 0;
}

int dd_tail_cut(struct dd_control *control)
{
	struct dd_meta *meta = control->meta;
	const struct dd_geometry after = dd_usable_geometry(meta);
	int err = atomic_read(&meta->groups.active_pages) ? -EBUSY : dd_tail_check(meta);

	if (!err && READ_ONCE(meta->damage.dirty))
		err = dd_commit_now(meta);
	if (!err && dd_groups(&after) < dd_groups(&control->base->geo))
		err = forget_groups(meta, dd_groups(&after));
	if (err)
		return err;
	WRITE_ONCE(control->base->geo.data_blocks, after.data_blocks);
	dd_alloc_confine(meta);
	dd_changes_rescale(control->lookup);
	dd_sampler_confine(control->lookup);
	return 0;
}
