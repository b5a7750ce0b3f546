// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/delay.h>

#include "meta/schedule.h"

#define AWAITED_FOR		(2 * HZ)
#define BACKGROUND_STEPS	8

static void queue_commit(struct dd_meta *meta)
{
	queue_work(meta->base->queues[DD_QUEUE_COMMIT], &meta->commit.work);
}

/* Returns the number of the commit that will answer. */
static u64 request_commit(struct dd_meta *meta, bool *want)
{
	struct dd_commit *commit = &meta->commit;
	u64 number;

	spin_lock(&commit->state_lock);
	*want = true;
	number = commit->started + 1;
	spin_unlock(&commit->state_lock);
	queue_commit(meta);
	return number;
}

void dd_commit_kick(struct dd_meta *meta)
{
	request_commit(meta, &meta->commit.wants_all);
}

void dd_relief_kick(struct dd_meta *meta)
{
	if (!work_pending(&meta->commit.work))
		queue_commit(meta);
	if (!work_pending(&meta->chores.work))
		dd_chores_kick(meta, DD_CHORE_RELIEF);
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
	commit->wants_all = true;
	dd_commit_excuse(meta);
	queue_commit(meta);
	spin_unlock(&commit->state_lock);
}

void dd_commit_data_written(struct dd_meta *meta)
{
	smp_mb(); /* a flush that cleared the flag after our look started after our write ended */
	if (!atomic_read(&meta->commit.data_unflushed))
		atomic_xchg(&meta->commit.data_unflushed, 1);
}

static bool has_reached(spinlock_t *lock, const u64 *finished, u64 number)
{
	bool reached;

	spin_lock(lock);
	reached = *finished >= number;
	spin_unlock(lock);
	return reached;
}

static bool has_finished(struct dd_commit *commit, u64 number)
{
	return has_reached(&commit->state_lock, &commit->finished, number);
}

void dd_commit_wait(struct dd_meta *meta)
{
	const u64 number = request_commit(meta, &meta->commit.wants_all);

	lockdep_assert_not_held(&meta->commit.lock);
	wait_event(meta->commit.done, has_finished(&meta->commit, number));
}

static int wait_or_stall(struct dd_meta *meta, bool *want)
{
	const u64 number = request_commit(meta, want);

	lockdep_assert_not_held(&meta->commit.lock);
	wait_event(meta->commit.done, has_finished(&meta->commit, number) || dd_is_stalled(meta->base));
	return has_finished(&meta->commit, number) ? 0 : -ENOSPC;
}

int dd_marks_wait(struct dd_meta *meta)
{
	return wait_or_stall(meta, &meta->commit.wants_marks);
}

void dd_waiters_rouse(struct dd_meta *meta)
{
	wake_up_all(&meta->commit.done);
	wake_up_all(&meta->chores.done);
	wake_up_all(&meta->cache.relieved);
}

void dd_commit_refuse_waiters(struct dd_meta *meta)
{
	struct dd_commit *commit = &meta->commit;
	struct dd_commit_waiter *waiter, *next;
	LIST_HEAD(refused);

	spin_lock(&commit->state_lock);
	list_splice_init(&commit->waiters, &refused);
	list_splice_init(&commit->served, &refused);
	WRITE_ONCE(commit->waiting, 0);
	spin_unlock(&commit->state_lock);
	list_for_each_entry_safe(waiter, next, &refused, node)
		waiter->done(waiter, BLK_STS_NOSPC);
}

void dd_commit_asked(struct dd_meta *meta)
{
	/* Seldom, since all CPUs share it. */
	if (jiffies - READ_ONCE(meta->commit.asked_at) > AWAITED_FOR / 4)
		WRITE_ONCE(meta->commit.asked_at, jiffies);
}

bool dd_commits_are_awaited(struct dd_meta *meta)
{
	return jiffies - READ_ONCE(meta->commit.asked_at) < AWAITED_FOR;
}

bool dd_commits_need_the_device(struct dd_meta *meta)
{
	return READ_ONCE(meta->commit.is_slow) && dd_commits_are_awaited(meta);
}

/* Only one, so that constant flushes do not starve it. */
void dd_commit_let_pass(struct dd_meta *meta)
{
	struct dd_commit *commit = &meta->commit;
	u64 number = 0;

	spin_lock(&commit->state_lock);
	if (commit->serves_requests && commit->finished < commit->started)
		number = commit->started;
	else if (commit->waiting)
		number = commit->started + 1;
	spin_unlock(&commit->state_lock);
	wait_event(commit->done, has_finished(commit, number) || dd_is_stalled(meta->base));
}

void dd_commit_give_way(struct dd_meta *meta)
{
	if (dd_commits_are_awaited(meta) &&
	    atomic_inc_return(&meta->commit.background_steps) > BACKGROUND_STEPS)
		wait_or_stall(meta, &meta->commit.wants_all);
}

static u64 request_chores(struct dd_meta *meta, unsigned int wanted)
{
	struct dd_chores *chores = &meta->chores;
	u64 number;

	spin_lock(&chores->lock);
	chores->wanted |= wanted;
	number = chores->started + 1;
	spin_unlock(&chores->lock);
	queue_work(meta->base->queues[DD_QUEUE_UPKEEP], &chores->work);
	return number;
}

void dd_chores_kick(struct dd_meta *meta, unsigned int chores)
{
	request_chores(meta, chores);
}

void dd_chores_wait(struct dd_meta *meta, unsigned int wanted)
{
	struct dd_chores *chores = &meta->chores;
	const u64 number = request_chores(meta, wanted);

	lockdep_assert_not_held(&meta->commit.lock);
	wait_event(chores->done, has_reached(&chores->lock, &chores->finished, number));
}

int dd_chores_wait_or_stall(struct dd_meta *meta, unsigned int wanted)
{
	struct dd_chores *chores = &meta->chores;
	const u64 number = request_chores(meta, wanted);

	lockdep_assert_not_held(&meta->commit.lock);
	wait_event(chores->done,
		   has_reached(&chores->lock, &chores->finished, number) || dd_is_stalled(meta->base));
	return has_reached(&chores->lock, &chores->finished, number) ? 0 : -ENOSPC;
}

void dd_drops_await(struct dd_meta *meta)
{
	struct dd_map *map = &meta->map;
	const long passed = READ_ONCE(map->drops_passed);

	/* One wait in vain is enough, until the upkeep has caught up with what that was for. */
	if (atomic_long_read(&map->drops_applied) >= READ_ONCE(map->drops_overdue) &&
	    !wait_event_timeout(meta->cache.relieved,
				atomic_long_read(&map->drops_applied) >= passed, HZ))
		WRITE_ONCE(map->drops_overdue, passed);
}

static void run_chores(struct work_struct *work)
{
	struct dd_meta *meta = container_of(work, struct dd_meta, chores.work);
	struct dd_chores *chores = &meta->chores;
	unsigned int wanted;

	spin_lock(&chores->lock);
	wanted = chores->wanted;
	chores->wanted = 0;
	chores->started++;
	spin_unlock(&chores->lock);

	meta->listener->do_chores(meta, wanted);

	spin_lock(&chores->lock);
	chores->finished++;
	spin_unlock(&chores->lock);
	wake_up_all(&chores->done);
}

static void lazy_timer_fired(struct work_struct *work)
{
	dd_chores_kick(container_of(work, struct dd_meta, chores.lazy_timer.work),
		       DD_CHORES_CHECKPOINT | DD_CHORE_LAZY);
}

static void prune_timer_fired(struct work_struct *work)
{
	dd_chores_kick(container_of(work, struct dd_meta, chores.prune_timer.work), DD_CHORE_PRUNE);
}

void dd_chores_init(struct dd_chores *chores)
{
	spin_lock_init(&chores->lock);
	init_waitqueue_head(&chores->done);
	INIT_WORK(&chores->work, run_chores);
	INIT_DELAYED_WORK(&chores->lazy_timer, lazy_timer_fired);
	INIT_DELAYED_WORK(&chores->prune_timer, prune_timer_fired);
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
	queue_delayed_work(meta->base->queues[DD_QUEUE_COMMIT], &meta->chores.lazy_timer,
			   lazy_delay(meta));
}

void dd_prune_later(struct dd_meta *meta)
{
	queue_delayed_work(meta->base->queues[DD_QUEUE_COMMIT], &meta->chores.prune_timer,
			   map_delay(meta));
}

void dd_commit_retime(struct dd_meta *meta)
{
	if (cancel_delayed_work(&meta->commit.map_timer))
		dd_commit_later(meta);
	if (cancel_delayed_work(&meta->chores.lazy_timer))
		dd_checkpoint_later(meta);
	if (cancel_delayed_work(&meta->chores.prune_timer))
		dd_prune_later(meta);
}

void dd_timers_stop(struct dd_meta *meta)
{
	cancel_delayed_work_sync(&meta->commit.map_timer);
	cancel_delayed_work_sync(&meta->chores.lazy_timer);
	cancel_delayed_work_sync(&meta->chores.prune_timer);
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
