// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "io/full.h"
#include "meta/schedule.h"
#include "meta/space.h"

#define RECOUNT_PATIENCE	(10 * HZ)

static void kick(struct dd_io *io)
{
	queue_work(io->base->queues[DD_QUEUE_SPACE], &io->full.work);
}

void dd_full_retry(struct dd_io *io)
{
	spin_lock(&io->full.lock);
	if (!list_empty(&io->full.waiting)) {
		io->full.retry = true;
		kick(io);
	}
	spin_unlock(&io->full.lock);
}

/* With the lock held. Returns how the request ends, or 0 if it is to wait. */
static blk_status_t verdict(struct dd_request *req)
{
	struct dd_io *io = req->io;
	struct dd_full *full = &io->full;

	lockdep_assert_held(&full->lock);
	dd_change_mode(io->base, DD_MODE_RW, DD_MODE_OUT_OF_SPACE);
	/* One deadline for all, or a filesystem would wait it out again for each of its writes. */
	if (!req->has_deadline)
		req->deadline = READ_ONCE(io->base->full_since) + DD_FULL_PATIENCE;
	req->has_deadline = true;

	if (dd_setting(io->base, DD_SET_WHEN_FULL) == DD_WHEN_FULL_ERROR ||
	    time_after_eq(jiffies, req->deadline))
		return BLK_STS_NOSPC;
	return full->eviction;
}

/* Space that appears between a failed attempt and this is found by the poll. */
static void add_waiting(struct dd_request *req)
{
	struct dd_io *io = req->io;

	list_add_tail(&req->node, &io->full.waiting);
	queue_delayed_work(io->base->queues[DD_QUEUE_SPACE], &io->full.poll, HZ);
}

void dd_full_await(struct dd_request *req)
{
	struct dd_io *io = req->io;
	blk_status_t status = BLK_STS_OK;

	spin_lock(&io->full.lock);
	if (!req->reclaimed) {
		list_add_tail(&req->node, &io->full.arrived);
		kick(io);
	} else {
		status = verdict(req);
		if (!status)
			add_waiting(req);
	}
	spin_unlock(&io->full.lock);
	if (status)
		dd_request_finish(req, status);
}

static void requeue_all(struct list_head *requests)
{
	struct dd_request *req, *next;

	list_for_each_entry_safe(req, next, requests, node)
		dd_request_queue(req);
}

/*
 * With the lock held. A write waits for all of a recount if that is what withholds its space. If
 * the volume seems full anyway, the recount could free only what a crash has leaked.
 */
static bool awaits_recount(struct dd_request *req)
{
	struct dd_io *io = req->io;

	if (!dd_is_recounting(io->meta) || !dd_is_writable(io->base) || dd_device_is_full(io->base))
		return false;
	if (dd_space_seems_enough(io->meta, dd_piece_blocks(req)))
		return true;
	if (!io->full.has_met_recount)
		io->full.recount_deadline = jiffies + RECOUNT_PATIENCE;
	io->full.has_met_recount = true;
	return time_before(jiffies, io->full.recount_deadline);
}

/* Commits, which frees what it can, and sorts out the requests that had not seen that yet. */
static void reclaim(struct dd_io *io, struct list_head *arrived)
{
	const bool was_recounting = dd_is_recounting(io->meta);
	struct dd_request *req, *next;

	dd_chores_wait_or_stall(io->meta, DD_CHORES_RECLAIM);
	list_for_each_entry_safe(req, next, arrived, node) {
		bool wait, evict;

		spin_lock(&io->full.lock);
		wait = awaits_recount(req);
		req->reclaimed = !wait && was_recounting == dd_is_recounting(io->meta);
		evict = wait && io->full.eviction == BLK_STS_DM_REQUEUE;
		if (wait && !evict)
			add_waiting(req);
		spin_unlock(&io->full.lock);
		if (evict)
			dd_request_finish(req, BLK_STS_DM_REQUEUE);
		else if (!wait)
			dd_request_queue(req);
	}
}

static void run_full(struct work_struct *work)
{
	struct dd_io *io = container_of(work, struct dd_io, full.work);
	struct dd_full *full = &io->full;
	LIST_HEAD(arrived);
	LIST_HEAD(again);

	spin_lock(&full->lock);
	list_splice_init(&full->arrived, &arrived);
	if (full->retry)
		list_splice_init(&full->waiting, &again);
	full->retry = false;
	spin_unlock(&full->lock);

	requeue_all(&again);
	if (!list_empty(&arrived))
		reclaim(io, &arrived);
}

static void run_poll(struct work_struct *work)
{
	dd_full_retry(container_of(work, struct dd_io, full.poll.work));
}

void dd_full_evict(struct dd_io *io, blk_status_t eviction)
{
	spin_lock(&io->full.lock);
	io->full.eviction = eviction;
	spin_unlock(&io->full.lock);
	dd_full_retry(io);
}

void dd_full_quiesce(struct dd_io *io)
{
	cancel_delayed_work_sync(&io->full.poll);
	flush_work(&io->full.work);
}

void dd_full_init(struct dd_full *full)
{
	spin_lock_init(&full->lock);
	INIT_LIST_HEAD(&full->arrived);
	INIT_LIST_HEAD(&full->waiting);
	INIT_WORK(&full->work, run_full);
	INIT_DELAYED_WORK(&full->poll, run_poll);
}
