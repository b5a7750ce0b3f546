// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

#define QUEUE_TIMEOUT (60 * HZ)

struct dd_space_figures dd_space_figures(struct dd_volume *vol)
{
	const struct dd_usage usage = {
		.data_used = atomic64_read(&vol->groups.data_used),
		.tree_used = atomic64_read(&vol->groups.tree_used),
		.tables_used = atomic64_read(&vol->groups.tables_used),
		.directory_pages = READ_ONCE(vol->groups.pages),
	};
	const bool held = dd_setting(vol, DD_SET_RESERVE) == DD_RESERVE_HELD;
	struct dd_space_figures figures = dd_space_figures_of(&vol->geo, &usage, held);

	if (vol->geo.member) {
		const u64 capacity = dd_stake(vol, DD_STAKE_CAPACITY);
		const u64 reserve = held ? dd_operator_reserve(&vol->geo) : 0;

		figures.data_used = dd_stake(vol, DD_STAKE_USED);
		figures.data_total = max(figures.data_used, capacity - min(capacity, reserve));
	}
	return figures;
}

static bool is_low(u64 used, u64 total, u64 percent)
{
	return (total - used) * 100 < total * percent;
}

/* A member has little free space at the best of times. It is low if its supply is not keeping up. */
static bool lacks_supply(struct dd_volume *vol, const struct dd_space_figures *now)
{
	return now->data_total - now->data_used < dd_setting(vol, DD_SET_CLUSTER_FREE) / DD_BLOCK_SIZE / 2;
}

static void watch_low_water(struct dd_volume *vol)
{
	const u64 percent = dd_setting(vol, DD_SET_LOW_WATER_PERCENT);
	const struct dd_space_figures now = dd_space_figures(vol);
	const bool unsupplied = vol->geo.member && lacks_supply(vol, &now);
	const bool low = unsupplied ||
			 (!vol->geo.member && is_low(now.data_used, now.data_total, percent)) ||
			 (dd_is_split(&vol->geo) &&
			  is_low(now.metadata_used, now.metadata_total, percent));

	if (atomic_read(&vol->space.low) == low || atomic_xchg(&vol->space.low, low) == low || !low)
		return;
	if (unsupplied)
		DMWARN_LIMIT("%s: less than half of cluster_free is free", vol->name);
	else
		DMWARN_LIMIT("%s: less than %llu%% of the space is free", vol->name, percent);
	dd_raise_event(vol);
}

void dd_space_taken(struct dd_volume *vol)
{
	watch_low_water(vol);
}

static void kick(struct dd_volume *vol)
{
	queue_work(vol->queues[DD_QUEUE_SPACE], &vol->space.work);
}

static void retry_waiting(struct dd_volume *vol)
{
	spin_lock(&vol->space.lock);
	if (!list_empty(&vol->space.waiting)) {
		vol->space.retry = true;
		kick(vol);
	}
	spin_unlock(&vol->space.lock);
}

void dd_space_freed(struct dd_volume *vol)
{
	watch_low_water(vol);
	if (dd_alloc_room(vol, DD_USE_DATA) && dd_alloc_room(vol, DD_USE_TREE))
		dd_change_mode(vol, DD_MODE_OUT_OF_SPACE, DD_MODE_RW);
	retry_waiting(vol);
}

/* With the lock held. Returns how the request ends, or 0 if it is to wait. */
static blk_status_t verdict(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	struct dd_space *space = &vol->space;

	if (dd_change_mode(vol, DD_MODE_RW, DD_MODE_OUT_OF_SPACE))
		space->full_since = jiffies;
	/* One deadline for all, or a filesystem would wait it out again for each of its writes. */
	if (!req->has_deadline)
		req->deadline = space->full_since + QUEUE_TIMEOUT;
	req->has_deadline = true;

	if (dd_setting(vol, DD_SET_WHEN_FULL) == DD_WHEN_FULL_ERROR ||
	    time_after_eq(jiffies, req->deadline))
		return BLK_STS_NOSPC;
	return space->eviction;
}

/* Space that appears between a failed attempt and this is found by the poll. */
static void add_waiting(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;

	list_add_tail(&req->node, &vol->space.waiting);
	queue_delayed_work(vol->queues[DD_QUEUE_SPACE], &vol->space.poll, HZ);
}

void dd_space_await(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;
	blk_status_t status = BLK_STS_OK;

	spin_lock(&vol->space.lock);
	if (!req->reclaimed) {
		list_add_tail(&req->node, &vol->space.arrived);
		kick(vol);
	} else {
		status = verdict(req);
		if (!status)
			add_waiting(req);
	}
	spin_unlock(&vol->space.lock);
	if (status)
		dd_request_finish(req, status);
}

static void requeue_all(struct list_head *requests)
{
	struct dd_request *req, *next;

	list_for_each_entry_safe(req, next, requests, node)
		dd_request_queue(req);
}

/* Commits, which frees what it can, and sorts out the requests that had not seen that yet. */
static void reclaim(struct dd_volume *vol, struct list_head *arrived)
{
	const bool recounting = READ_ONCE(vol->recount.pending);
	struct dd_request *req, *next;

	dd_commit_wait(vol);
	list_for_each_entry_safe(req, next, arrived, node) {
		bool wait, evict;

		req->reclaimed = !recounting;
		spin_lock(&vol->space.lock);
		wait = READ_ONCE(vol->recount.pending) && dd_is_writable(vol);
		evict = wait && vol->space.eviction == BLK_STS_DM_REQUEUE;
		if (wait && !evict)
			add_waiting(req);
		spin_unlock(&vol->space.lock);
		if (evict)
			dd_request_finish(req, BLK_STS_DM_REQUEUE);
		else if (!wait)
			dd_request_queue(req);
	}
}

static void run_space(struct work_struct *work)
{
	struct dd_volume *vol = container_of(work, struct dd_volume, space.work);
	struct dd_space *space = &vol->space;
	LIST_HEAD(arrived);
	LIST_HEAD(again);

	spin_lock(&space->lock);
	list_splice_init(&space->arrived, &arrived);
	if (space->retry)
		list_splice_init(&space->waiting, &again);
	space->retry = false;
	spin_unlock(&space->lock);

	requeue_all(&again);
	if (!list_empty(&arrived))
		reclaim(vol, &arrived);
}

static void run_poll(struct work_struct *work)
{
	retry_waiting(container_of(work, struct dd_volume, space.poll.work));
}

void dd_space_evict(struct dd_volume *vol, blk_status_t eviction)
{
	spin_lock(&vol->space.lock);
	vol->space.eviction = eviction;
	spin_unlock(&vol->space.lock);
	retry_waiting(vol);
}

void dd_space_quiesce(struct dd_volume *vol)
{
	cancel_delayed_work_sync(&vol->space.poll);
	flush_work(&vol->space.work);
}

void dd_space_init(struct dd_space *space)
{
	spin_lock_init(&space->lock);
	INIT_LIST_HEAD(&space->arrived);
	INIT_LIST_HEAD(&space->waiting);
	INIT_WORK(&space->work, run_space);
	INIT_DELAYED_WORK(&space->poll, run_poll);
}
