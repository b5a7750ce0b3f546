// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/delay.h>

#include "meta/schedule.h"

void dd_commit_kick(struct dd_meta *meta)
{
	queue_work(meta->base->queues[DD_QUEUE_COMMIT], &meta->commit.work);
}

void dd_commit_expect(struct dd_meta *meta)
{
	atomic_inc(&meta->commit.expected);
}

void dd_commit_excuse(struct dd_meta *meta)
{
	if (atomic_dec_and_test(&meta->commit.expected) && wq_has_sleeper(&meta->commit.joined))
		wake_up(&meta->commit.joined);
}

void dd_commit_join(struct dd_meta *meta, struct dd_commit_waiter *waiter)
{
	struct dd_commit *commit = &meta->commit;

	/* All under the lock: once it is free the request may end, and the volume be suspended. */
	spin_lock(&commit->state_lock);
	list_add_tail(&waiter->node, &commit->waiters);
	WRITE_ONCE(commit->waiting, commit->waiting + 1);
	dd_commit_excuse(meta);
	dd_commit_kick(meta);
	spin_unlock(&commit->state_lock);
}

void dd_commit_data_written(struct dd_meta *meta)
{
	smp_mb(); /* a flush that cleared the flag after our look started after our write ended */
	if (!atomic_read(&meta->commit.data_unflushed))
		atomic_xchg(&meta->commit.data_unflushed, 1);
}

/* Returns the number of the commit that will answer. */
static u64 request_commit(struct dd_meta *meta, bool with_checkpoint)
{
	struct dd_commit *commit = &meta->commit;
	u64 number;

	spin_lock(&commit->state_lock);
	commit->wants_checkpoint |= with_checkpoint;
	number = commit->started + 1;
	spin_unlock(&commit->state_lock);
	dd_commit_kick(meta);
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

static void wait_for_commit(struct dd_meta *meta, bool with_checkpoint)
{
	const u64 number = request_commit(meta, with_checkpoint);

	lockdep_assert_not_held(&meta->commit.lock);
	wait_event(meta->commit.done, has_finished(&meta->commit, number));
}

void dd_checkpoint_kick(struct dd_meta *meta)
{
	request_commit(meta, true);
}

void dd_commit_wait(struct dd_meta *meta)
{
	wait_for_commit(meta, false);
}

void dd_checkpoint_wait(struct dd_meta *meta)
{
	wait_for_commit(meta, true);
}

static unsigned long map_delay(struct dd_meta *meta)
{
	return msecs_to_jiffies(dd_setting(meta->base, DD_SET_COMMIT_INTERVAL_MS));
}

/* With no delay every commit is a checkpoint, so the timer only sees to an idle volume. */
static unsigned long lazy_delay(struct dd_meta *meta)
{
	return msecs_to_jiffies(dd_setting(meta->base, DD_SET_LAZY_DELAY_MS)) ?: map_delay(meta);
}

void dd_commit_later(struct dd_meta *meta)
{
	queue_delayed_work(meta->base->queues[DD_QUEUE_COMMIT], &meta->commit.map_timer,
			   map_delay(meta));
}

void dd_checkpoint_later(struct dd_meta *meta)
{
	queue_delayed_work(meta->base->queues[DD_QUEUE_COMMIT], &meta->commit.lazy_timer,
			   lazy_delay(meta));
}

void dd_commit_retime(struct dd_meta *meta)
{
	if (cancel_delayed_work(&meta->commit.map_timer))
		dd_commit_later(meta);
	if (cancel_delayed_work(&meta->commit.lazy_timer))
		dd_checkpoint_later(meta);
}

void dd_commit_lock(struct dd_meta *meta)
{
	struct dd_commit *commit = &meta->commit;

	mutex_lock(&commit->lock);
	WRITE_ONCE(commit->locked_at, jiffies);
	smp_mb(); /* see dd_commit_bypass() */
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
