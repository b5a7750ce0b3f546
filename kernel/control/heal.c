// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/sched/mm.h>

#include "base/compat.h"
#include "base/mode.h"
#include "control/heal.h"
#include "lookup/lookup.h"
#include "meta/salvage.h"
#include "meta/space.h"
#include "request/gate.h"
#include "upkeep/passdown.h"
#include "upkeep/recount.h"
#include "upkeep/upkeep.h"

/* Between two attempts, if requests have not ended, as when they wait for space. */
#define PAUSE (20 * HZ)

static void make_suspect(struct dd_control *control)
{
	if (dd_gate_close(&control->io->gate, false)) {
		dd_gate_open(&control->io->gate);
		return;
	}
	dd_lookup_run(control->lookup, false);
	dd_upkeep_stop(control->upkeep);
	dd_upkeep_quiesce(control->upkeep);
	dd_passdown_finish(control->meta);
	if (dd_is_writable(control->base))
		dd_recount_spoiled(control->upkeep);
	dd_upkeep_wake(control->upkeep);
	dd_gate_open(&control->io->gate);

	dd_upkeep_start(control->upkeep);
	dd_space_freed(control->meta);
	dd_lookup_run(control->lookup, true);
}

static void run_healing(struct work_struct *work)
{
	struct dd_control *control = container_of(work, struct dd_control, healing.work);
	const unsigned int noio = memalloc_noio_save();

	mutex_lock(&control->state_lock);
	if (control->running && dd_is_writable(control->base) && dd_any_counts_spoiled(control->meta)) {
		if (!dd_gate_is_closed(&control->io->gate))
			make_suspect(control);
		if (dd_any_counts_spoiled(control->meta))
			queue_delayed_work(DD_UNBOUND_WQ, &control->healing, PAUSE);
	}
	mutex_unlock(&control->state_lock);
	memalloc_noio_restore(noio);
}

void dd_healing_init(struct dd_control *control)
{
	INIT_DELAYED_WORK(&control->healing, run_healing);
}

void dd_heal(struct dd_control *control)
{
	if (dd_any_counts_spoiled(control->meta))
		queue_delayed_work(DD_UNBOUND_WQ, &control->healing, 0);
}
