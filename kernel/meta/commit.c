// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * The commit. Power may fail at any point, and keep any of the sectors written since the last
 * flush; each step therefore depends only on steps that a flush has ended.
 *
 *  1. Copy the changed leaves. An entry is published after its data write has completed and its
 *     groups were marked, so all that the copies depend on has already happened in memory.
 *  2. Write the marks, and new map pages empty. Flush them and the data.
 *  3. If the directory grew, write the superblock and flush; likewise the record of bad blocks.
 *  4. If there are new map pages, write their parents and flush.
 *  5. Write the copies and flush.
 *  6. Drop the references that the copies no longer hold. Only now can a block be reused, or
 *     become unshared and be overwritten.
 *
 * Counts are not part of this: an open group's may be anything. A checkpoint writes them later,
 * flushes, and then closes the groups that have come to rest.
 */
#include <linux/delay.h>
#include <linux/list_sort.h>

#include "base/device.h"
#include "base/mode.h"
#include "base/trace.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/passdown.h"
#include "meta/recount.h"
#include "meta/refcount.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "meta/super.h"

#define DROPS_PER_PAGE (DD_BLOCK_SIZE / sizeof(struct dd_drop))

static unsigned long dirty_load(struct dd_meta *meta)
{
	return atomic_long_read(&meta->cache.dirty_pages) +
	       atomic_long_read(&meta->map.drops) / DROPS_PER_PAGE;
}

static bool is_half_dirty(struct dd_meta *meta)
{
	return dirty_load(meta) > dd_cache_dirty_limit(&meta->cache) / 2;
}

/* Step 2's flush. With one device, one flush serves both. */
static int flush_data_and_marks(struct dd_meta *meta)
{
	int err = dd_pageout_wait(meta);

	if (!err && atomic_xchg(&meta->commit.data_unflushed, 0)) {
		err = dd_device_flush(meta->base, meta->base->data);
		if (meta->base->data == meta->base->metadata)
			meta->pageout.unflushed = false;
	}
	return err ?: dd_pageout_sync(meta);
}

/* Steps 2 to 4. Each list is taken after whatever depends on it. */
static int write_prerequisites(struct dd_meta *meta)
{
	LIST_HEAD(directory);
	LIST_HEAD(fresh);
	u64 pages;
	int err;

	dd_damage_copy(meta);
	dd_map_write_fresh(meta, &fresh);
	pages = smp_load_acquire(&meta->groups.pages); /* see dd_groups_extend() */
	dd_groups_write(meta, &directory);
	err = flush_data_and_marks(meta);
	if (!err && pages > le64_to_cpu(meta->header.super.directory_pages)) {
		meta->header.super.directory_pages = cpu_to_le64(pages);
		err = dd_super_write(meta, false);
	}
	err = err ?: dd_damage_write(meta);
	if (!err) {
		dd_groups_synced(meta, &directory);
		err = list_empty(&fresh) ? 0 : dd_map_link_fresh(meta, &fresh);
	}
	/* After a failure their pages stay in memory for good. */
	list_del(&directory);
	list_del(&fresh);
	return err;
}

/* Steps 1 to 5, without the last flush, for as many leaves as there are buffers. */
static int write_round(struct dd_meta *meta, struct list_head *leaves, struct list_head *copied,
		       struct list_head *drops)
{
	void **snapshots = meta->commit.snapshots;
	struct dd_page *leaf = list_last_entry(copied, struct dd_page, in_commit);
	unsigned int count, i;
	int err;

	for (count = 0; count < DD_COMMIT_LEAVES && !list_empty(leaves); count++) {
		struct dd_page *next = list_first_entry(leaves, struct dd_page, dirty);

		mutex_lock(&next->lock);
		dd_page_snapshot(next, snapshots[count], copied);
		list_splice_tail_init(&next->map.drops, drops);
		mutex_unlock(&next->lock);
	}
	err = write_prerequisites(meta);
	if (err)
		return err;

	for (i = 0; i < count; i++) {
		leaf = list_next_entry(leaf, in_commit);
		dd_pageout_add(meta, snapshots[i], leaf->block, leaf->id);
	}
	return dd_pageout_wait(meta);
}

/* A count page may reach the disk only once its group is durably open. */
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

static int write_tables(struct dd_meta *meta)
{
	struct dd_page *page, *next;
	LIST_HEAD(copied);
	LIST_HEAD(pages);
	int err;

	dd_dirty_take(meta, DD_DIRTY_TABLES, &pages);
	list_for_each_entry_safe(page, next, &pages, dirty) {
		void *copy;

		/* Only this thread unmarks, so a synced mark stays one. */
		if (!may_write(meta, page))
			continue;
		copy = dd_pageout_buffer(meta);
		mutex_lock(&page->lock);
		dd_page_snapshot(page, copy, &copied);
		mutex_unlock(&page->lock);
		dd_pageout_add(meta, copy, page->block, page->id);
	}
	dd_dirty_return(meta, DD_DIRTY_TABLES, &pages);
	err = dd_pageout_wait(meta);
	if (err)
		list_del(&copied);
	else
		dd_dirty_release(meta, &copied);
	return err;
}

static int drop_block(struct dd_meta *meta, struct dd_cursor *cursor, u64 leaf, dd_physical_t block)
{
	const int result = dd_ref_put(meta, cursor, block);

	if (result == -EBUSY) {
		/* This may be its last reference, and only the recount will know. */
		meta->listener->forget(meta, block);
		return dd_recount_drop(meta, leaf, block);
	}
	if (result < 0)
		return dd_stop_writing(meta->base, "a reference count cannot be read");
	if (result)
		dd_passdown_note(meta, block);
	return result;
}

static int by_block(void *unused, const struct list_head *a, const struct list_head *b)
{
	return list_entry(a, struct dd_drop, node)->block.n >
	       list_entry(b, struct dd_drop, node)->block.n;
}

/* Step 6. */
static int apply_drops(struct dd_meta *meta, struct list_head *drops)
{
	long pages_before = atomic_long_read(&meta->cache.dirty_pages);
	struct dd_cursor cursor = {};
	struct dd_drop *drop, *next;
	bool freed = false;
	int result = 0;

	list_sort(NULL, drops, by_block);
	list_for_each_entry_safe(drop, next, drops, node) {
		unsigned int i;

		for (i = 0; i < drop->count && result >= 0; i++) {
			result = drop_block(meta, &cursor, drop->leaf,
					    dd_physical_add(drop->block, i));
			freed |= result > 0;
		}
		dd_drop_free(meta, drop);
		/* Scattered drops dirty a count page each. */
		if (result >= 0 && atomic_long_read(&meta->cache.dirty_pages) - pages_before >
		    (long)dd_cache_dirty_limit(&meta->cache) / 4) {
			result = write_tables(meta);
			pages_before = atomic_long_read(&meta->cache.dirty_pages);
		}
		cond_resched();
	}
	dd_cursor_release(meta, &cursor);
	if (freed) {
		dd_passdown_start(meta);
		dd_space_freed(meta);
	}
	return min(result, 0);
}

/*
 * The leaves stay in memory, where reads find them. But a failed flush may have lost the data of
 * entries not yet committed, which would then show what their blocks held before.
 */
static void abandon(struct dd_meta *meta, struct list_head *leaves, struct list_head *copied)
{
	struct dd_page *leaf;

	if (meta->base->flush_failed && !meta->reverted) {
		meta->reverted = true;
		dd_dirty_take(meta, DD_DIRTY_LEAVES, leaves);
		list_for_each_entry(leaf, copied, in_commit)
			dd_map_revert(meta, leaf);
		list_for_each_entry(leaf, leaves, dirty)
			dd_map_revert(meta, leaf);
	}
	dd_dirty_return(meta, DD_DIRTY_LEAVES, leaves);
	list_del(copied);
}

static int commit_map(struct dd_meta *meta)
{
	int err = dd_is_writable(meta->base) ? 0 : -EIO;
	LIST_HEAD(leaves);
	LIST_HEAD(copied);
	LIST_HEAD(drops);

	if (!err) {
		dd_dirty_take(meta, DD_DIRTY_LEAVES, &leaves);
		do {
			err = write_round(meta, &leaves, &copied, &drops);
		} while (!err && !list_empty(&leaves));
	}
	if (!err && !list_empty(&copied)) {
		err = dd_pageout_sync(meta);
		dd_count(meta->base, DD_STAT_COMMITS, 1);
	}
	if (err || !dd_is_writable(meta->base)) {
		dd_drops_forget(meta, &drops);
		abandon(meta, &leaves, &copied);
		return -EIO;
	}
	dd_dirty_release(meta, &copied);
	return apply_drops(meta, &drops);
}

/* Follows a commit. @drained is what dd_cohort_has_drained() said before that began. */
static int checkpoint(struct dd_meta *meta, bool drained, bool all)
{
	/* A block that the commit has just freed must leave the record before its group closes. */
	int err = READ_ONCE(meta->damage.dirty) ? write_prerequisites(meta) : 0;

	err = err ?: write_tables(meta) ?: dd_pageout_sync(meta);
	if (!err && drained)
		err = dd_groups_close(meta, all);
	if (atomic_read(&meta->groups.active_pages) || dd_dirty_any(meta, DD_DIRTY_TABLES))
		dd_checkpoint_later(meta);
	return err;
}

void dd_commit_unlock(struct dd_meta *meta)
{
	if (meta->base->flush_failed)
		commit_map(meta);
	mutex_unlock(&meta->commit.lock);
}

static bool has_company(struct dd_commit *commit)
{
	return !atomic_read(&commit->expected) && READ_ONCE(commit->waiting) >= commit->company;
}

/* A lone writer is all the company that the last commit had, so it never waits. */
static void anticipate(struct dd_meta *meta)
{
	const u64 patience = dd_setting(meta->base, DD_SET_ANTICIPATION_US);
	struct dd_commit *commit = &meta->commit;

	if (!patience || !READ_ONCE(commit->waiting) || has_company(commit))
		return;
	dd_count(meta->base, DD_STAT_ANTICIPATIONS, 1);
	wait_event_hrtimeout(commit->joined, has_company(commit),
			     ns_to_ktime(patience * NSEC_PER_USEC));
}

static void end_waiters(struct dd_meta *meta, struct list_head *waiters, int err)
{
	struct dd_commit_waiter *waiter, *next;

	/* A volume that was started read-only has nothing to flush. */
	if (READ_ONCE(meta->base->mode) < DD_MODE_RO)
		err = 0;
	list_for_each_entry_safe(waiter, next, waiters, node)
		waiter->done(waiter, err ? BLK_STS_IOERR : BLK_STS_OK);
}

static void run_commit(struct work_struct *work)
{
	struct dd_meta *meta = container_of(work, struct dd_meta, commit.work);
	struct dd_commit *commit = &meta->commit;
	bool wants_checkpoint, drained;
	unsigned int served;
	LIST_HEAD(waiters);
	int err;

	anticipate(meta);
	dd_commit_lock(meta);
	spin_lock(&commit->state_lock);
	list_splice_init(&commit->waiters, &waiters);
	served = commit->waiting;
	WRITE_ONCE(commit->waiting, 0);
	wants_checkpoint = commit->wants_checkpoint || !dd_setting(meta->base, DD_SET_LAZY_DELAY_MS);
	commit->wants_checkpoint = false;
	commit->started++;
	spin_unlock(&commit->state_lock);

	/* Whatever this commit misses starts the timer again. */
	cancel_delayed_work(&commit->map_timer);
	drained = dd_cohort_has_drained(meta);
	trace_dedup_commit(meta->base, served, atomic_long_read(&meta->cache.dirty_pages), 0);
	err = commit_map(meta);
	trace_dedup_commit_end(meta->base, served, atomic_long_read(&meta->cache.dirty_pages), err);
	if (served)
		commit->company = served + READ_ONCE(commit->waiting);
	end_waiters(meta, &waiters, err);

	if (!err && (wants_checkpoint || is_half_dirty(meta) || dd_groups_are_crowded(meta)))
		checkpoint(meta, drained, false);
	dd_commit_unlock(meta);

	spin_lock(&commit->state_lock);
	commit->finished++;
	spin_unlock(&commit->state_lock);
	wake_up_all(&commit->done);
}

void dd_commit_throttle_pages(struct dd_meta *meta)
{
	might_sleep();
	while (dirty_load(meta) > dd_cache_dirty_limit(&meta->cache) && dd_is_writable(meta->base))
		dd_commit_wait(meta);
}

bool dd_commit_has_room(struct dd_meta *meta)
{
	return dirty_load(meta) <= dd_cache_dirty_limit(&meta->cache) * 3 / 4 &&
	       !dd_groups_are_crowded(meta);
}

void dd_commit_throttle(struct dd_meta *meta)
{
	unsigned int rounds = 0;

	/* Start early, so that writers seldom have to wait. */
	if (dirty_load(meta) > dd_cache_dirty_limit(&meta->cache) * 3 / 4 &&
	    !mutex_is_locked(&meta->commit.lock))
		dd_commit_kick(meta);
	dd_commit_throttle_pages(meta);

	while (dd_groups_are_crowded(meta) && dd_is_writable(meta->base)) {
		/* It takes two checkpoints, and between them the writes in flight must end. */
		if (rounds++ >= 2)
			msleep(20);
		dd_checkpoint_wait(meta);
	}
}

/* Whether a flush has more than data to make durable, which no commit has taken up. */
static bool is_due(struct dd_meta *meta)
{
	return dd_map_is_dirty(meta) || READ_ONCE(meta->damage.dirty);
}

void dd_commit_bypassed(struct dd_commit *commit)
{
	atomic_set_release(&commit->direct, 0);
	if (wq_has_sleeper(&commit->direct_ended))
		wake_up(&commit->direct_ended);
}

bool dd_commit_bypass(struct dd_meta *meta)
{
	struct dd_commit *commit = &meta->commit;

	/* A full barrier, which pairs with dd_commit_lock(). */
	if (!dd_setting(meta->base, DD_SET_LAZY_DELAY_MS) || atomic_cmpxchg(&commit->direct, 0, 1))
		return false;
	WRITE_ONCE(commit->direct_at, jiffies);
	/* In this order: a commit that took the leaves has by now made them durable, or failed. */
	if (!mutex_is_locked(&commit->lock) && !is_due(meta) && dd_is_writable(meta->base))
		return true;
	dd_commit_bypassed(commit);
	return false;
}

static void map_timer_fired(struct work_struct *work)
{
	struct dd_meta *meta = container_of(work, struct dd_meta, commit.map_timer.work);

	if (is_due(meta))
		dd_commit_kick(meta);
}

static void lazy_timer_fired(struct work_struct *work)
{
	struct dd_meta *meta = container_of(work, struct dd_meta, commit.lazy_timer.work);

	dd_fingerprints_refill(meta);
	dd_checkpoint_kick(meta);
}

static void stop_timers(struct dd_commit *commit)
{
	cancel_delayed_work_sync(&commit->map_timer);
	cancel_delayed_work_sync(&commit->lazy_timer);
}

void dd_commit_quiesce(struct dd_meta *meta)
{
	struct dd_commit *commit = &meta->commit;

	dd_commit_lock(meta);
	if (!commit_map(meta))
		checkpoint(meta, true, true);
	mutex_unlock(&commit->lock);

	/* With nothing left to write, a commit that was still queued starts no timer. */
	stop_timers(commit);
	flush_work(&commit->work);
	stop_timers(commit);
}

void dd_commit_init(struct dd_commit *commit)
{
	mutex_init(&commit->lock);
	spin_lock_init(&commit->state_lock);
	INIT_LIST_HEAD(&commit->waiters);
	init_waitqueue_head(&commit->joined);
	init_waitqueue_head(&commit->done);
	init_waitqueue_head(&commit->direct_ended);
	INIT_WORK(&commit->work, run_commit);
	INIT_DELAYED_WORK(&commit->map_timer, map_timer_fired);
	INIT_DELAYED_WORK(&commit->lazy_timer, lazy_timer_fired);
}
