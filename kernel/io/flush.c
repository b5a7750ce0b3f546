// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Flushes. With the map committed, as after overwrites in place, a flush has only data to cover
 * and goes straight below. Such a flush and a holder of the commit lock exclude each other,
 * since nothing may be built on data that a flush in flight could yet report lost.
 */
#include <linux/blk-cgroup.h>
#include <linux/delay.h>

#include "volume.h"

static void open_gate(struct dd_commit *commit)
{
	atomic_set_release(&commit->direct, 0);
	if (wq_has_sleeper(&commit->direct_ended))
		wake_up(&commit->direct_ended);
}

static bool go_direct(struct dd_volume *vol)
{
	struct dd_commit *commit = &vol->commit;

	/* A full barrier, which pairs with dd_commit_lock(). */
	if (!dd_setting(vol, DD_SET_LAZY_DELAY_MS) || atomic_cmpxchg(&commit->direct, 0, 1))
		return false;
	WRITE_ONCE(commit->direct_at, jiffies);
	/* In this order: a commit that took the leaves has by now made them durable, or failed. */
	if (!mutex_is_locked(&commit->lock) && !dd_commit_is_due(vol) && dd_is_writable(vol))
		return true;
	open_gate(commit);
	return false;
}

void dd_commit_lock(struct dd_volume *vol)
{
	struct dd_commit *commit = &vol->commit;

	mutex_lock(&commit->lock);
	WRITE_ONCE(commit->locked_at, jiffies);
	smp_mb(); /* see go_direct() */
	wait_event(commit->direct_ended, !atomic_read_acquire(&commit->direct));
}

static unsigned long age_of_work(struct dd_commit *commit)
{
	const unsigned long locked_at = READ_ONCE(commit->locked_at);
	const unsigned long direct_at = READ_ONCE(commit->direct_at);

	return max(mutex_is_locked(&commit->lock) ? jiffies - locked_at : 0,
		   atomic_read(&commit->direct) ? jiffies - direct_at : 0);
}

unsigned long dd_commit_age(struct dd_commit *commit)
{
	const unsigned long age = age_of_work(commit);

	if (age < HZ)
		return age;
	/* Work that has only just begun may still show the time of the last. */
	msleep(1);
	return min(age, age_of_work(commit));
}

static void join_commit(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);

	dd_commit_expect(req->vol);
	dd_commit_join(req);
}

int dd_flush_map(struct dd_request *req)
{
	struct dd_volume *vol = req->vol;

	dd_count(vol, DD_STAT_FLUSH_REQUESTS, 1);
	if (!go_direct(vol)) {
		join_commit(&req->lock.work);
		return DM_MAPIO_SUBMITTED;
	}
	if (!atomic_xchg(&vol->commit.data_unflushed, 0)) {
		open_gate(&vol->commit);
		dd_request_end(req, BLK_STS_OK);
		return DM_MAPIO_SUBMITTED;
	}
	dd_count(vol, DD_STAT_DEVICE_FLUSHES, 1);
	req->direct = true;
	bio_set_dev(req->bio, vol->data);
	/* Commits wait for it, so its caller's I/O limits must not hold it up. */
	bio_associate_blkg_from_css(req->bio, blkcg_root_css);
	submit_bio_noacct(req->bio);
	return DM_MAPIO_SUBMITTED;
}

int dd_flush_end_io(struct dd_request *req, blk_status_t status)
{
	struct dd_volume *vol = req->vol;

	req->direct = false;
	if (status)
		dd_flush_has_failed(vol, vol->data);
	open_gate(&vol->commit);
	if (!status)
		return DM_ENDIO_DONE;
	/* The commit reverts the entries that may have lost their data, and then fails it. */
	dd_request_continue(req, DD_QUEUE_FINISH, join_commit);
	return DM_ENDIO_INCOMPLETE;
}
