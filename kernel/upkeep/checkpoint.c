// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "meta/commit.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/schedule.h"
#include "meta/super.h"
#include "upkeep/checkpoint.h"

/* Relief comes in short bursts, between which drops are applied. */
#define RELIEF_PAGES	256L
#define RELIEF_ROUNDS	4

/* A table may reach the disk only once its group's mark has. Only the upkeep unmarks. */
static bool may_write(struct dd_meta *meta, const struct dd_page *table)
{
	const u64 group = table->id.index / 64;
	const struct dd_page_id id = { group / DD_DIRECTORY_GROUPS, DD_KIND_DIRECTORY, 0 };
	struct dd_page *directory = dd_page_peek(meta, id);
	bool synced = true;

	if (directory) {
		mutex_lock(&directory->lock);
		synced = dd_group_is_synced(directory, group);
		mutex_unlock(&directory->lock);
		dd_page_put(meta, directory);
	}
	return synced;
}

/* Writes the first few of @pages, and moves those that have to wait to @unsynced. */
static int write_some(struct dd_upkeep *upkeep, struct list_head *pages, struct list_head *unsynced)
{
	struct dd_meta *meta = upkeep->meta;
	const unsigned int most = dd_upkeep_depth(upkeep, DD_PAGEOUT_BUFFERS);
	unsigned int count = 0;
	LIST_HEAD(copied);
	int err;

	while (count < most && !list_empty(pages)) {
		struct dd_page *page = list_first_entry(pages, struct dd_page, dirty);
		void *copy;

		if (!may_write(meta, page)) {
			list_move_tail(&page->dirty, unsynced);
			continue;
		}
		copy = dd_pageout_buffer(&upkeep->pageout);
		mutex_lock(&page->lock);
		dd_page_snapshot(page, copy, &copied);
		mutex_unlock(&page->lock);
		dd_pageout_add(&upkeep->pageout, copy, page->block, page->id);
		count++;
	}
	err = dd_pageout_wait(&upkeep->pageout);
	if (err)
		list_del(&copied);	/* they stay in memory for good */
	else
		dd_dirty_release(meta, &copied);
	return err;
}

/* Returns whether any had to wait for its mark. */
static bool write_tables(struct dd_upkeep *upkeep, unsigned int most)
{
	struct dd_meta *meta = upkeep->meta;
	LIST_HEAD(unsynced);
	LIST_HEAD(pages);
	bool any;

	lockdep_assert_held(&upkeep->lock);
	dd_dirty_take_oldest(meta, DD_DIRTY_TABLES, most, &pages);
	while (!list_empty(&pages) && dd_is_writable(meta->base) &&
	       !write_some(upkeep, &pages, &unsynced))
		cond_resched();
	any = !list_empty(&unsynced);
	dd_dirty_return(meta, DD_DIRTY_TABLES, &pages);
	dd_dirty_return(meta, DD_DIRTY_TABLES, &unsynced);
	return any;
}

static void sync_marks(struct dd_meta *meta)
{
	dd_commit_lock(meta);
	if (dd_is_writable(meta->base))
		dd_groups_sync(meta);
	dd_commit_unlock(meta);
}

/* The newest stay, since they are the likeliest to change again. */
void dd_tables_relieve(struct dd_upkeep *upkeep)
{
	struct dd_meta *meta = upkeep->meta;
	const long kept = dd_cache_dirty_limit(&meta->cache) / 8;
	unsigned int rounds;

	for (rounds = 0; rounds < RELIEF_ROUNDS && dd_is_writable(meta->base); rounds++) {
		const long excess = atomic_long_read(&meta->cache.dirty_tables) - kept;

		if (excess <= kept || !dd_commit_is_pressed(meta))
			return;
		if (write_tables(upkeep, min(excess, RELIEF_PAGES)))
			sync_marks(meta);
	}
}

/* Once the groups are closed, no recount would find the empty pages that are left. */
static int confess_unswept(struct dd_meta *meta)
{
	if (dd_map_is_swept(meta, true) ||
	    !(le64_to_cpu(meta->header.super.notes.flags) & DD_NOTE_SWEPT))
		return 0;
	return dd_super_write(meta, false);
}

void dd_checkpoint(struct dd_upkeep *upkeep, bool drained, bool all)
{
	struct dd_meta *meta = upkeep->meta;
	int err;

	/* Those that have to wait belong to groups that are not at rest. */
	write_tables(upkeep, UINT_MAX);

	dd_commit_lock(meta);
	err = dd_is_writable(meta->base) ? dd_pageout_sync(&upkeep->pageout) : -EIO;
	/* A block that has just been freed must leave the record before its group closes. */
	if (!err && READ_ONCE(meta->damage.dirty))
		err = dd_commit_prerequisites(meta);
	if (!err && drained)
		err = confess_unswept(meta) ?: dd_groups_close(meta, all);
	dd_commit_unlock(meta);

	if (!err && (atomic_read(&meta->groups.active_pages) || dd_dirty_any(meta, DD_DIRTY_TABLES)))
		dd_checkpoint_later(meta);
}
