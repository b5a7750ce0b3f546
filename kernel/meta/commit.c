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

#include "base/trace.h"

#define DROPS_PER_PAGE (DD_BLOCK_SIZE / sizeof(struct dd_drop))

static unsigned long dirty_load(struct dd_volume *vol)
{
	return atomic_long_read(&vol->cache.dirty_pages) +
	       atomic_long_read(&vol->map.drops) / DROPS_PER_PAGE;
}

static bool is_half_dirty(struct dd_volume *vol)
{
	return dirty_load(vol) > dd_cache_dirty_limit(&vol->cache) / 2;
}

/* Step 2's flush. With one device, one flush serves both. */
static int flush_data_and_marks(struct dd_volume *vol)
{
	int err = dd_pageout_wait(vol);

	if (!err && atomic_xchg(&vol->commit.data_unflushed, 0)) {
		err = dd_device_flush(vol, vol->data);
		if (vol->data == vol->metadata)
			vol->pageout.unflushed = false;
	}
	return err ?: dd_pageout_sync(vol);
}

/* Steps 2 to 4. Each list is taken after whatever depends on it. */
static int write_prerequisites(struct dd_volume *vol)
{
	LIST_HEAD(directory);
	LIST_HEAD(fresh);
	u64 pages;
	int err;

	dd_damage_copy(vol);
	dd_map_write_fresh(vol, &fresh);
	pages = smp_load_acquire(&vol->groups.pages); /* see dd_groups_extend() */
	dd_groups_write(vol, &directory);
	err = flush_data_and_marks(vol);
	if (!err && pages > le64_to_cpu(vol->header.super.directory_pages)) {
		vol->header.super.directory_pages = cpu_to_le64(pages);
		err = dd_super_write(vol, false);
	}
	err = err ?: dd_damage_write(vol);
	if (!err) {
		dd_groups_synced(vol, &directory);
		err = list_empty(&fresh) ? 0 : dd_map_link_fresh(vol, &fresh);
	}
	/* After a failure their pages stay in memory for good. */
	list_del(&directory);
	list_del(&fresh);
	return err;
}

/* Steps 1 to 5, without the last flush, for as many leaves as there are buffers. */
static int write_round(struct dd_volume *vol, struct list_head *leaves, struct list_head *copied,
		       struct list_head *drops)
{
	void **snapshots = vol->commit.snapshots;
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
	err = write_prerequisites(vol);
	if (err)
		return err;

	for (i = 0; i < count; i++) {
		leaf = list_next_entry(leaf, in_commit);
		dd_pageout_add(vol, snapshots[i], leaf->block, leaf->id);
	}
	return dd_pageout_wait(vol);
}

/* A count page may reach the disk only once its group is durably open. */
static bool may_write(struct dd_volume *vol, const struct dd_page *table)
{
	const u64 group = table->id.index / 64;
	const struct dd_page_id id = { group / DD_DIRECTORY_GROUPS, DD_KIND_DIRECTORY, 0 };
	struct dd_page *directory = dd_page_peek(vol, id);
	bool synced = true;

	if (directory) {
		mutex_lock(&directory->lock);
		synced = dd_group_is_synced(directory, group);
		mutex_unlock(&directory->lock);
		dd_page_put(vol, directory);
	}
	return synced;
}

static int write_tables(struct dd_volume *vol)
{
	struct dd_page *page, *next;
	LIST_HEAD(copied);
	LIST_HEAD(pages);
	int err;

	dd_dirty_take(vol, DD_DIRTY_TABLES, &pages);
	list_for_each_entry_safe(page, next, &pages, dirty) {
		void *copy;

		/* Only this thread unmarks, so a synced mark stays one. */
		if (!may_write(vol, page))
			continue;
		copy = dd_pageout_buffer(vol);
		mutex_lock(&page->lock);
		dd_page_snapshot(page, copy, &copied);
		mutex_unlock(&page->lock);
		dd_pageout_add(vol, copy, page->block, page->id);
	}
	dd_dirty_return(vol, DD_DIRTY_TABLES, &pages);
	err = dd_pageout_wait(vol);
	if (err)
		list_del(&copied);
	else
		dd_dirty_release(vol, &copied);
	return err;
}

static int drop_block(struct dd_volume *vol, struct dd_cursor *cursor, u64 leaf, u64 block)
{
	const int result = dd_ref_put(vol, cursor, block);

	if (result == -EBUSY) {
		/* This may be its last reference, and only the recount will know. */
		dd_read_cache_forget(vol, block);
		return dd_recount_drop(vol, leaf, block);
	}
	if (result < 0)
		return dd_stop_writing(vol, "a reference count cannot be read");
	if (result)
		dd_passdown_note(vol, block);
	return result;
}

static int by_block(void *unused, const struct list_head *a, const struct list_head *b)
{
	return list_entry(a, struct dd_drop, node)->block > list_entry(b, struct dd_drop, node)->block;
}

/* Step 6. */
static int apply_drops(struct dd_volume *vol, struct list_head *drops)
{
	long pages_before = atomic_long_read(&vol->cache.dirty_pages);
	struct dd_cursor cursor = {};
	struct dd_drop *drop, *next;
	bool freed = false;
	int result = 0;

	list_sort(NULL, drops, by_block);
	list_for_each_entry_safe(drop, next, drops, node) {
		unsigned int i;

		for (i = 0; i < drop->count && result >= 0; i++) {
			result = drop_block(vol, &cursor, drop->leaf, drop->block + i);
			freed |= result > 0;
		}
		dd_drop_free(vol, drop);
		/* Scattered drops dirty a count page each. */
		if (result >= 0 && atomic_long_read(&vol->cache.dirty_pages) - pages_before >
				   (long)dd_cache_dirty_limit(&vol->cache) / 4) {
			result = write_tables(vol);
			pages_before = atomic_long_read(&vol->cache.dirty_pages);
		}
		cond_resched();
	}
	dd_cursor_release(vol, &cursor);
	if (freed) {
		dd_passdown_start(vol);
		dd_space_freed(vol);
	}
	return min(result, 0);
}

/*
 * The leaves stay in memory, where reads find them. But a failed flush may have lost the data of
 * entries not yet committed, which would then show what their blocks held before.
 */
static void abandon(struct dd_volume *vol, struct list_head *leaves, struct list_head *copied)
{
	struct dd_page *leaf;

	if (vol->flush_failed && !vol->reverted) {
		vol->reverted = true;
		dd_dirty_take(vol, DD_DIRTY_LEAVES, leaves);
		list_for_each_entry(leaf, copied, in_commit)
			dd_map_revert(vol, leaf);
		list_for_each_entry(leaf, leaves, dirty)
			dd_map_revert(vol, leaf);
	}
	dd_dirty_return(vol, DD_DIRTY_LEAVES, leaves);
	list_del(copied);
}

static int commit_map(struct dd_volume *vol)
{
	int err = dd_is_writable(vol) ? 0 : -EIO;
	LIST_HEAD(leaves);
	LIST_HEAD(copied);
	LIST_HEAD(drops);

	if (!err) {
		dd_dirty_take(vol, DD_DIRTY_LEAVES, &leaves);
		do {
			err = write_round(vol, &leaves, &copied, &drops);
		} while (!err && !list_empty(&leaves));
	}
	if (!err && !list_empty(&copied)) {
		err = dd_pageout_sync(vol);
		dd_count(vol, DD_STAT_COMMITS, 1);
	}
	if (err || !dd_is_writable(vol)) {
		dd_drops_forget(vol, &drops);
		abandon(vol, &leaves, &copied);
		return -EIO;
	}
	dd_dirty_release(vol, &copied);
	return apply_drops(vol, &drops);
}

/* Follows a commit. @drained is what dd_cohort_has_drained() said before that began. */
static int checkpoint(struct dd_volume *vol, bool drained, bool all)
{
	/* A block that the commit has just freed must leave the record before its group closes. */
	int err = READ_ONCE(vol->damage.dirty) ? write_prerequisites(vol) : 0;

	err = err ?: write_tables(vol) ?: dd_pageout_sync(vol);
	if (!err && drained)
		err = dd_groups_close(vol, all);
	if (atomic_read(&vol->groups.active_pages) || dd_dirty_any(vol, DD_DIRTY_TABLES))
		dd_commit_later(vol, DD_DIRTY_TABLES);
	return err;
}

void dd_commit_unlock(struct dd_volume *vol)
{
	if (vol->flush_failed)
		commit_map(vol);
	mutex_unlock(&vol->commit.lock);
}

static bool has_company(struct dd_commit *commit)
{
	return !atomic_read(&commit->expected) && READ_ONCE(commit->waiting) >= commit->company;
}

/* A lone writer is all the company that the last commit had, so it never waits. */
static void anticipate(struct dd_volume *vol)
{
	const u64 patience = dd_setting(vol, DD_SET_ANTICIPATION_US);
	struct dd_commit *commit = &vol->commit;

	if (!patience || !READ_ONCE(commit->waiting) || has_company(commit))
		return;
	dd_count(vol, DD_STAT_ANTICIPATIONS, 1);
	wait_event_hrtimeout(commit->joined, has_company(commit),
			     ns_to_ktime(patience * NSEC_PER_USEC));
}

static void end_waiters(struct dd_volume *vol, struct list_head *waiters, int err)
{
	struct dd_request *req, *next;

	/* A volume that was started read-only has nothing to flush. */
	if (READ_ONCE(vol->mode) < DD_MODE_RO)
		err = 0;
	list_for_each_entry_safe(req, next, waiters, node)
		dd_request_end(req, err ? BLK_STS_IOERR : BLK_STS_OK);
}

static void run_commit(struct work_struct *work)
{
	struct dd_volume *vol = container_of(work, struct dd_volume, commit.work);
	struct dd_commit *commit = &vol->commit;
	bool wants_checkpoint, drained;
	unsigned int served;
	LIST_HEAD(waiters);
	int err;

	anticipate(vol);
	dd_commit_lock(vol);
	spin_lock(&commit->state_lock);
	list_splice_init(&commit->waiters, &waiters);
	served = commit->waiting;
	WRITE_ONCE(commit->waiting, 0);
	wants_checkpoint = commit->wants_checkpoint || !dd_setting(vol, DD_SET_LAZY_DELAY_MS);
	commit->wants_checkpoint = false;
	commit->started++;
	spin_unlock(&commit->state_lock);

	/* Whatever this commit misses starts the timer again. */
	cancel_delayed_work(&commit->map_timer);
	drained = dd_cohort_has_drained(vol);
	trace_dedup_commit(vol, served, 0);
	err = commit_map(vol);
	trace_dedup_commit_end(vol, served, err);
	if (served)
		commit->company = served + READ_ONCE(commit->waiting);
	end_waiters(vol, &waiters, err);

	if (!err && (wants_checkpoint || is_half_dirty(vol) || dd_groups_are_crowded(vol)))
		checkpoint(vol, drained, false);
	dd_commit_unlock(vol);

	spin_lock(&commit->state_lock);
	commit->finished++;
	spin_unlock(&commit->state_lock);
	wake_up_all(&commit->done);
}

void dd_commit_kick(struct dd_volume *vol)
{
	queue_work(vol->queues[DD_QUEUE_COMMIT], &vol->commit.work);
}

void dd_commit_expect(struct dd_volume *vol)
{
	atomic_inc(&vol->commit.expected);
}

void dd_commit_excuse(struct dd_volume *vol)
{
	if (atomic_dec_and_test(&vol->commit.expected) && wq_has_sleeper(&vol->commit.joined))
		wake_up(&vol->commit.joined);
}

void dd_commit_join(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	struct dd_commit *commit = &vol->commit;

	/* All under the lock: once it is free the request may end, and the volume be suspended. */
	spin_lock(&commit->state_lock);
	list_add_tail(&req->node, &commit->waiters);
	WRITE_ONCE(commit->waiting, commit->waiting + 1);
	dd_commit_excuse(vol);
	dd_commit_kick(vol);
	spin_unlock(&commit->state_lock);
}

void dd_commit_data_written(struct dd_volume *vol)
{
	smp_mb(); /* a flush that cleared the flag after our look started after our write ended */
	if (!atomic_read(&vol->commit.data_unflushed))
		atomic_xchg(&vol->commit.data_unflushed, 1);
}

/* Returns the number of the commit that will answer. */
static u64 request_commit(struct dd_volume *vol, bool with_checkpoint)
{
	struct dd_commit *commit = &vol->commit;
	u64 number;

	spin_lock(&commit->state_lock);
	commit->wants_checkpoint |= with_checkpoint;
	number = commit->started + 1;
	spin_unlock(&commit->state_lock);
	dd_commit_kick(vol);
	return number;
}

static bool has_finished(struct dd_commit *commit, u64 number)
{
	bool finished;

	spin_lock(&commit->state_lock);
	finished = commit->finished >= number;
	spin_unlock(&commit->state_lock);
	return finished;
}

static void wait_for_commit(struct dd_volume *vol, bool with_checkpoint)
{
	const u64 number = request_commit(vol, with_checkpoint);

	wait_event(vol->commit.done, has_finished(&vol->commit, number));
}

void dd_commit_wait(struct dd_volume *vol)
{
	wait_for_commit(vol, false);
}

void dd_checkpoint_wait(struct dd_volume *vol)
{
	wait_for_commit(vol, true);
}

void dd_commit_throttle_pages(struct dd_volume *vol)
{
	while (dirty_load(vol) > dd_cache_dirty_limit(&vol->cache) && dd_is_writable(vol))
		dd_commit_wait(vol);
}

bool dd_commit_has_room(struct dd_volume *vol)
{
	return dirty_load(vol) <= dd_cache_dirty_limit(&vol->cache) * 3 / 4 &&
	       !dd_groups_are_crowded(vol);
}

void dd_commit_throttle(struct dd_volume *vol)
{
	unsigned int rounds = 0;

	/* Start early, so that writers seldom have to wait. */
	if (dirty_load(vol) > dd_cache_dirty_limit(&vol->cache) * 3 / 4 &&
	    !mutex_is_locked(&vol->commit.lock))
		dd_commit_kick(vol);
	dd_commit_throttle_pages(vol);

	while (dd_groups_are_crowded(vol) && dd_is_writable(vol)) {
		/* It takes two checkpoints, and between them the writes in flight must end. */
		if (rounds++ >= 2)
			msleep(20);
		dd_checkpoint_wait(vol);
	}
}

bool dd_commit_is_due(struct dd_volume *vol)
{
	return dd_map_is_dirty(vol) || READ_ONCE(vol->damage.dirty);
}

static void map_timer_fired(struct work_struct *work)
{
	struct dd_volume *vol = container_of(work, struct dd_volume, commit.map_timer.work);

	if (dd_commit_is_due(vol))
		dd_commit_kick(vol);
}

static void lazy_timer_fired(struct work_struct *work)
{
	struct dd_volume *vol = container_of(work, struct dd_volume, commit.lazy_timer.work);

	dd_fingerprints_refill(vol);
	request_commit(vol, true);
}

static unsigned long map_delay(struct dd_volume *vol)
{
	return msecs_to_jiffies(dd_setting(vol, DD_SET_COMMIT_INTERVAL_MS));
}

/* With no delay every commit is a checkpoint, so the timer only sees to an idle volume. */
static unsigned long lazy_delay(struct dd_volume *vol)
{
	return msecs_to_jiffies(dd_setting(vol, DD_SET_LAZY_DELAY_MS)) ?: map_delay(vol);
}

void dd_commit_later(struct dd_volume *vol, enum dd_dirty_list list)
{
	struct workqueue_struct *queue = vol->queues[DD_QUEUE_COMMIT];

	if (list == DD_DIRTY_LEAVES || list == DD_DIRTY_FRESH)
		queue_delayed_work(queue, &vol->commit.map_timer, map_delay(vol));
	else
		queue_delayed_work(queue, &vol->commit.lazy_timer, lazy_delay(vol));
}

void dd_commit_retime(struct dd_volume *vol)
{
	if (cancel_delayed_work(&vol->commit.map_timer))
		dd_commit_later(vol, DD_DIRTY_LEAVES);
	if (cancel_delayed_work(&vol->commit.lazy_timer))
		dd_commit_later(vol, DD_DIRTY_TABLES);
}

static void stop_timers(struct dd_commit *commit)
{
	cancel_delayed_work_sync(&commit->map_timer);
	cancel_delayed_work_sync(&commit->lazy_timer);
}

void dd_commit_quiesce(struct dd_volume *vol)
{
	struct dd_commit *commit = &vol->commit;

	dd_commit_lock(vol);
	if (!commit_map(vol))
		checkpoint(vol, true, true);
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
