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
 *  5. Write the copies' changed sectors and flush.
 *  6. Have the upkeep drop the references that the copies no longer hold. Only then can a block be
 *     reused, or become unshared and be overwritten.
 *
 * Counts are not part of this: an open group's may be anything. A checkpoint writes them later,
 * flushes, and then closes the groups that have come to rest.
 */
#include <linux/delay.h>

#include "base/device.h"
#include "base/mode.h"
#include "base/trace.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/schedule.h"
#include "meta/super.h"

#define DROPS_PER_PAGE (DD_BLOCK_SIZE / sizeof(struct dd_drop))
/* Each may take a read and a write, which a stop or a full volume has to wait for. */
#define MOST_DROPS_BEHIND 8192
#define SLOW_COMMIT (8 * NSEC_PER_MSEC)

static unsigned long dirty_load(struct dd_meta *meta)
{
	return atomic_long_read(&meta->cache.dirty_pages) +
	       atomic_long_read(&meta->map.drops) / DROPS_PER_PAGE;
}

bool dd_commit_is_pressed(struct dd_meta *meta)
{
	return dirty_load(meta) > dd_cache_dirty_limit(&meta->cache) * 11 / 16;
}

/* Step 2's flush. With one device, one flush serves both. */
static int flush_data_and_marks(struct dd_meta *meta)
{
	int err = dd_pageout_wait(&meta->pageout);

	if (!err && atomic_xchg(&meta->commit.data_unflushed, 0)) {
		err = dd_device_flush(meta->base, meta->base->data);
		if (meta->base->data == meta->base->metadata)
			meta->pageout.unflushed = false;
	}
	return err ?: dd_pageout_sync(&meta->pageout);
}

/* Steps 2 to 4. Each list is taken after whatever depends on it. */
int dd_commit_prerequisites(struct dd_meta *meta)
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

/* On a hard disk, the unchanged sectors between neighbours cost less than a second request. */
static u8 sectors_to_write(struct dd_meta *meta, struct dd_page *leaf, struct list_head *copied)
{
	u8 sectors = leaf->map.copied;

	if (!dd_seeks(meta->base))
		return sectors;
	if (!list_is_first(&leaf->in_commit, copied) &&
	    list_prev_entry(leaf, in_commit)->block == leaf->block - 1)
		sectors |= BIT(0);
	if (!list_is_last(&leaf->in_commit, copied) &&
	    list_next_entry(leaf, in_commit)->block == leaf->block + 1)
		sectors |= BIT(DD_BLOCK_SECTORS - 1);
	return sectors;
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
		next->map.copied = next->map.changed;
		next->map.changed = 0;
		list_splice_tail_init(&next->map.drops, drops);
		mutex_unlock(&next->lock);
	}
	err = dd_commit_prerequisites(meta);
	if (err)
		return err;

	for (i = 0; i < count; i++) {
		leaf = list_next_entry(leaf, in_commit);
		dd_pageout_add_sectors(&meta->pageout, snapshots[i], leaf->block, leaf->id,
				       sectors_to_write(meta, leaf, copied));
	}
	return dd_pageout_wait(&meta->pageout);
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

/* Unless it is to take @all, it takes one round of the oldest leaves. */
static int commit_map(struct dd_meta *meta, bool all)
{
	int err = dd_is_writable(meta->base) ? 0 : -EIO;
	struct dd_page *leaf;
	LIST_HEAD(leaves);
	LIST_HEAD(copied);
	LIST_HEAD(drops);

	if (!err) {
		if (all)
			dd_dirty_take(meta, DD_DIRTY_LEAVES, &leaves);
		else
			dd_dirty_take_oldest(meta, DD_DIRTY_LEAVES, DD_COMMIT_LEAVES, &leaves);
		do {
			err = write_round(meta, &leaves, &copied, &drops);
		} while (!err && !list_empty(&leaves));
	}
	if (!err && !list_empty(&copied)) {
		err = dd_pageout_sync(&meta->pageout);
		dd_count(meta->base, DD_STAT_COMMITS, 1);
	}
	if (err || !dd_is_writable(meta->base)) {
		dd_drops_forget(meta, &drops);
		abandon(meta, &leaves, &copied);
		return -EIO;
	}
	list_for_each_entry(leaf, &copied, in_commit)
		dd_map_note_if_empty(meta, leaf);
	dd_dirty_release(meta, &copied);
	dd_drops_pass_on(meta, &drops);
	return 0;
}

void dd_commit_unlock(struct dd_meta *meta)
{
	if (meta->base->flush_failed)
		commit_map(meta, true);
	mutex_unlock(&meta->commit.lock);
}

static int traced_commit(struct dd_meta *meta, bool all, unsigned int served)
{
	const u64 timed_from = served && dd_map_is_dirty(meta) ? ktime_get_ns() : 0;
	int err;

	/* Whatever this commit misses starts the timer again. */
	if (all) {
		cancel_delayed_work(&meta->commit.map_timer);
		atomic_set(&meta->commit.background_steps, 0);
	}
	trace_dedup_commit(meta->base, served, atomic_long_read(&meta->cache.dirty_pages), 0);
	err = commit_map(meta, all);
	if (timed_from)
		WRITE_ONCE(meta->commit.is_slow, ktime_get_ns() - timed_from > SLOW_COMMIT);
	trace_dedup_commit_end(meta->base, served, atomic_long_read(&meta->cache.dirty_pages), err);
	return err;
}

int dd_commit_now(struct dd_meta *meta)
{
	int err;

	dd_commit_lock(meta);
	err = traced_commit(meta, true, 0);
	dd_commit_unlock(meta);
	return err;
}

static bool has_company(struct dd_commit *commit)
{
	return !atomic_read(&commit->expected) && READ_ONCE(commit->waiting) >= commit->company;
}

/*
 * A lone writer is all the company that the last commit had, so it never waits. And company saves
 * only a flush, so nobody waits longer than one takes.
 */
static void anticipate(struct dd_meta *meta)
{
	const u64 patience = min(dd_setting(meta->base, DD_SET_ANTICIPATION_US) * NSEC_PER_USEC,
				 READ_ONCE(meta->base->flush_ns));
	struct dd_commit *commit = &meta->commit;

	if (!patience || !READ_ONCE(commit->waiting) || has_company(commit))
		return;
	dd_count(meta->base, DD_STAT_ANTICIPATIONS, 1);
	wait_event_hrtimeout(commit->joined, has_company(commit), ns_to_ktime(patience));
}

static void end_waiters(struct dd_meta *meta, int err)
{
	struct dd_commit_waiter *waiter, *next;
	LIST_HEAD(waiters);

	spin_lock(&meta->commit.state_lock);
	list_splice_init(&meta->commit.served, &waiters);
	spin_unlock(&meta->commit.state_lock);
	/* A volume that was started read-only has nothing to flush. */
	if (READ_ONCE(meta->base->mode) < DD_MODE_RO)
		err = 0;
	list_for_each_entry_safe(waiter, next, &waiters, node)
		waiter->done(waiter, err ? BLK_STS_IOERR : BLK_STS_OK);
}

/* Leaves are written a round at a time, so that neither a flush nor a writer waits for them all. */
static bool needs_relief(struct dd_meta *meta)
{
	return dd_commit_is_pressed(meta) && dd_is_writable(meta->base) &&
	       (dd_map_is_dirty(meta) || dd_dirty_any(meta, DD_DIRTY_DIRECTORY));
}

static void run_commit(struct work_struct *work)
{
	struct dd_meta *meta = container_of(work, struct dd_meta, commit.work);
	struct dd_commit *commit = &meta->commit;
	unsigned int served;
	bool all, marks;
	int err = 0;

	anticipate(meta);
	dd_commit_lock(meta);
	spin_lock(&commit->state_lock);
	list_splice_init(&commit->waiters, &commit->served);
	served = commit->waiting;
	commit->serves_requests = served;
	WRITE_ONCE(commit->waiting, 0);
	all = commit->wants_all;
	marks = commit->wants_marks;
	commit->wants_all = false;
	commit->wants_marks = false;
	commit->started++;
	spin_unlock(&commit->state_lock);

	if (marks && !all && dd_is_writable(meta->base))
		err = dd_groups_sync(meta);
	else if (all || needs_relief(meta))
		err = traced_commit(meta, all, served);
	if (served)
		commit->company = served + READ_ONCE(commit->waiting);
	end_waiters(meta, err);

	if (all && !err && !dd_setting(meta->base, DD_SET_LAZY_DELAY_MS))
		dd_chores_kick(meta, DD_CHORES_CHECKPOINT);
	if (!all && needs_relief(meta))
		dd_relief_kick(meta);
	dd_commit_unlock(meta);

	spin_lock(&commit->state_lock);
	commit->finished++;
	spin_unlock(&commit->state_lock);
	wake_up_all(&commit->done);
	wake_up_all(&meta->cache.relieved);
}

static bool has_room(struct dd_meta *meta, unsigned int eighths)
{
	return dirty_load(meta) <= dd_cache_dirty_limit(&meta->cache) * eighths / 8 ||
	       !dd_is_writable(meta->base);
}

/* A write that goes on because of a stall is given up before it has dirtied much. */
static int make_room(struct dd_meta *meta, bool background, bool nowait, bool outwaits)
{
	const unsigned int eighths = background ? 7 : 8;

	/* Start early, so that writers seldom have to wait. */
	if (has_room(meta, 6))
		return 0;
	dd_relief_kick(meta);
	if (nowait)
		return has_room(meta, eighths) ? 0 : -EAGAIN;
	while (!wait_event_timeout(meta->cache.relieved, has_room(meta, eighths), HZ / 20) &&
	       (outwaits || !dd_is_stalled(meta->base)))
		dd_relief_kick(meta);
	return 0;
}

int dd_commit_make_room(struct dd_meta *meta, const struct dd_cursor *cursor)
{
	return make_room(meta, cursor->background, cursor->nowait, false);
}

void dd_commit_throttle_pages(struct dd_meta *meta)
{
	might_sleep();
	make_room(meta, true, false, true);
}

void dd_commit_throttle_groups(struct dd_meta *meta)
{
	unsigned int rounds = 0;

	while (dd_groups_are_crowded(meta) && dd_is_writable(meta->base) && !dd_is_stalled(meta->base)) {
		/* It takes two checkpoints, and between them the writes in flight must end. */
		if (rounds++ >= 2)
			msleep(20);
		dd_chores_wait_or_stall(meta, DD_CHORES_CHECKPOINT);
	}
}

void dd_commit_throttle(struct dd_meta *meta)
{
	dd_commit_throttle_pages(meta);
	dd_commit_throttle_groups(meta);
}

int dd_commit_throttle_or_stall(struct dd_meta *meta)
{
	make_room(meta, true, false, false);
	dd_commit_throttle_groups(meta);
	return dd_is_stalled(meta->base) ? -ENOSPC : 0;
}

int dd_commit_throttle_drops(struct dd_meta *meta, bool nowait)
{
	if (dd_drop_backlog(meta) <= MOST_DROPS_BEHIND)
		return 0;
	if (nowait)
		return -EAGAIN;
	wait_event(meta->cache.relieved,
		   dd_drop_backlog(meta) <= MOST_DROPS_BEHIND || dd_is_stalled(meta->base));
	return 0;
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

void dd_commit_init(struct dd_commit *commit)
{
	mutex_init(&commit->lock);
	commit->asked_at = jiffies - MAX_JIFFY_OFFSET;
	spin_lock_init(&commit->state_lock);
	INIT_LIST_HEAD(&commit->waiters);
	INIT_LIST_HEAD(&commit->served);
	init_waitqueue_head(&commit->joined);
	init_waitqueue_head(&commit->done);
	init_waitqueue_head(&commit->direct_ended);
	INIT_WORK(&commit->work, run_commit);
	INIT_DELAYED_WORK(&commit->map_timer, map_timer_fired);
}
