// SPDX-License-Identifier: GPL-2.0-or-later
#include "lookup/budget.h"
#include "lookup/changes.h"
#include "lookup/claim.h"
#include "lookup/disks.h"
#include "lookup/index.h"
#include "lookup/lookup.h"
#include "lookup/packs.h"
#include "lookup/range.h"
#include "lookup/readcache.h"
#include "lookup/sample.h"
#include "lookup/stream.h"
#include "lookup/swap.h"

int dd_lookup_init(struct dd_lookup *lookup)
{
	const int err = dd_budget_init(&lookup->budget) ?: dd_streams_init(&lookup->streams);

	dd_ranges_init(&lookup->ranges);
	mutex_init(&lookup->disks.lock);
	dd_read_cache_init(&lookup->read_cache);
	dd_packs_init(&lookup->packs);
	spin_lock_init(&lookup->changes.gap_lock);
	dd_sampler_init(&lookup->sampler);
	dd_swap_init(&lookup->swap);
	return err ?: dd_index_init(&lookup->index) ?:
	       dd_budget_resize(lookup, dd_settings[DD_SET_MEMORY].min);
}

void dd_lookup_destroy(struct dd_lookup *lookup)
{
	dd_budget_destroy(lookup);
	dd_disks_destroy(&lookup->disks);
	dd_packs_destroy(&lookup->packs);
	dd_index_destroy(&lookup->index);
	dd_streams_destroy(&lookup->streams);
}

void dd_lookup_load(struct dd_lookup *lookup)
{
	dd_ranges_load(lookup);
	dd_changes_load(lookup);
	dd_sampler_rewind(lookup);
}

void dd_lookup_run(struct dd_lookup *lookup, bool running)
{
	dd_sampler_run(lookup, running);
	dd_swap_run(lookup, running);
}
