// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/delay.h>

#include "base/mode.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "upkeep/stall.h"

#define STALL_STEP_MS	250
#define STALL_GRACE	(5 * HZ)

static bool is_out_of_patience(struct dd_base *base)
{
	return dd_setting(base, DD_SET_WHEN_FULL) == DD_WHEN_FULL_ERROR ||
	       time_after_eq(jiffies, READ_ONCE(base->full_since) + DD_FULL_PATIENCE);
}

bool dd_stall(struct dd_meta *meta, bool first)
{
	struct dd_base *base = meta->base;

	if (first)
		atomic_inc(&base->refusals.stalls);
	dd_change_mode(base, DD_MODE_RW, DD_MODE_OUT_OF_SPACE);
	dd_waiters_rouse(meta);
	/* A writer of tables keeps no flush waiting unless it has that lock. */
	if (mutex_is_locked(&meta->commit.lock) && is_out_of_patience(base))
		dd_commit_refuse_waiters(meta);
	/* See dd_stall_limit(). */
	if (smp_load_acquire(&base->refusals.limited) &&
	    time_after(jiffies, READ_ONCE(base->refusals.limit)))
		dd_stop_writing(base, "%pg had no space for metadata when the volume had to pause",
				base->metadata);
	else if (dd_is_writable(base))
		msleep(STALL_STEP_MS);
	return dd_is_writable(base);
}

void dd_stall_end(struct dd_meta *meta)
{
	atomic_dec(&meta->base->refusals.stalls);
	if (meta->base->data == meta->base->metadata)
		WRITE_ONCE(meta->base->refusals.of_data, false);
	dd_space_freed(meta);
}

void dd_stall_limit(struct dd_base *base, bool limited)
{
	WRITE_ONCE(base->refusals.limit, jiffies + STALL_GRACE);
	smp_store_release(&base->refusals.limited, limited); /* after its time */
}
