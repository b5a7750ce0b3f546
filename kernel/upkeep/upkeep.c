// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/kthread.h>
#include <linux/sched/mm.h>

#include "base/mode.h"
#include "meta/commit.h"
#include "meta/fingerprint.h"
#include "meta/group.h"
#include "meta/pageout.h"
#include "meta/schedule.h"
#include "upkeep/checkpoint.h"
#include "upkeep/drops.h"
#include "upkeep/logbook.h"
#include "upkeep/passdown.h"
#include "upkeep/prune.h"
#include "upkeep/recount.h"
#include "upkeep/sweep.h"
#include "upkeep/upkeep.h"

int dd_upkeep_init(struct dd_upkeep *upkeep)
{
	mutex_init(&upkeep->lock);
	mutex_init(&upkeep->recount.tallies.lock);
	dd_passdown_init(&upkeep->meta->passdown);
	return dd_logbook_init(upkeep) ?: dd_pageout_init(&upkeep->pageout, upkeep->meta, REQ_BACKGROUND);
}

void dd_upkeep_destroy(struct dd_upkeep *upkeep)
{
	dd_pageout_destroy(&upkeep->pageout);
	dd_logbook_destroy(upkeep);
}

static void do_chores(struct dd_upkeep *upkeep, unsigned int chores, bool close_all)
{
	struct dd_meta *meta = upkeep->meta;
	bool drained;

	lockdep_assert_held(&upkeep->lock);
	drained = dd_cohort_has_drained(meta);
	if (chores & DD_CHORE_LAZY)
		dd_fingerprints_refill(meta);
	if (chores & DD_CHORE_COMMIT)
		dd_commit_now(meta);
	dd_drops_apply(upkeep);
	if ((chores & DD_CHORE_PRUNE || dd_commit_is_pressed(meta)) && !dd_is_recounting(meta))
		dd_prune(upkeep);
	if (chores & DD_CHORE_CLOSE)
		dd_checkpoint(upkeep, drained || close_all, close_all);
	else
		dd_tables_relieve(upkeep);
	wake_up_all(&meta->cache.relieved);
}

void dd_upkeep_do(struct dd_upkeep *upkeep, unsigned int chores)
{
	mutex_lock(&upkeep->lock);
	if (!upkeep->at_rest)
		do_chores(upkeep, chores, false);
	mutex_unlock(&upkeep->lock);
}

void dd_upkeep_quiesce(struct dd_upkeep *upkeep)
{
	struct dd_meta *meta = upkeep->meta;

	mutex_lock(&upkeep->lock);
	do_chores(upkeep, DD_CHORES_CHECKPOINT, true);
	upkeep->at_rest = true;
	mutex_unlock(&upkeep->lock);

	/* With nothing left to write, a work that was still queued starts no timer. */
	dd_timers_stop(meta);
	flush_work(&meta->commit.work);
	flush_work(&meta->chores.work);
	dd_timers_stop(meta);
}

static int run_thread(void *context)
{
	const unsigned int noio = memalloc_noio_save();
	struct dd_upkeep *upkeep = context;

	if (dd_is_recounting(upkeep->meta))
		dd_recount(upkeep);
	if (!dd_is_recounting(upkeep->meta))
		dd_sweep(upkeep);
	WRITE_ONCE(upkeep->sweeping, false);
	memalloc_noio_restore(noio);
	return 0;
}

void dd_upkeep_wake(struct dd_upkeep *upkeep)
{
	mutex_lock(&upkeep->lock);
	upkeep->at_rest = false;
	mutex_unlock(&upkeep->lock);
	if (!upkeep->thread)
		dd_recount_begin(upkeep);
}

void dd_upkeep_start(struct dd_upkeep *upkeep)
{
	struct task_struct *thread;

	dd_upkeep_wake(upkeep);
	if (upkeep->thread)
		return;
	WRITE_ONCE(upkeep->sweeping, dd_is_recounting(upkeep->meta) || dd_sweep_is_due(upkeep));
	if (!upkeep->sweeping)
		return;

	thread = kthread_create(run_thread, upkeep, "dedup-recount");
	if (IS_ERR(thread)) {
		WRITE_ONCE(upkeep->sweeping, false);
		if (dd_is_recounting(upkeep->meta))
			dd_stop_writing(upkeep->base, "the recount's thread cannot be started");
		return;
	}
	upkeep->thread = get_task_struct(thread);
	wake_up_process(thread);
}

void dd_upkeep_stop(struct dd_upkeep *upkeep)
{
	if (!upkeep->thread)
		return;
	kthread_stop(upkeep->thread);
	put_task_struct(upkeep->thread);
	upkeep->thread = NULL;
}
