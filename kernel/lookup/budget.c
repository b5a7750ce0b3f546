// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/vmalloc.h>

#include "base/compat.h"
#include "lookup/budget.h"
#include "lookup/index.h"
#include "lookup/readcache.h"
#include "lookup/sample.h"
#include "lookup/sketches.h"
#include "meta/cache.h"
#include "meta/recount.h"

#define MIN_RECOUNT_GROUPS	16
#define MIN_OPEN_GROUPS		64

int dd_budget_resize(struct dd_lookup *lookup, u64 total)
{
	const struct dd_memory_shares shares = dd_share_memory(total);
	struct dd_budget *budget = &lookup->budget;
	struct dd_sketches *sketches;

	if (total == budget->total)
		return 0;
	sketches = dd_sketches_create(&shares, dd_index_entries_in(shares.caches));
	mutex_lock(&budget->lock);
	if (!sketches || dd_index_resize(&lookup->index, shares.caches)) {
		mutex_unlock(&budget->lock);
		vfree(sketches);
		return -ENOMEM;
	}

	/* The boundary keeps its proportion. */
	budget->boundary = budget->total ? mul_u64_u64_div_u64(budget->boundary, shares.caches,
							       budget->shares.caches) :
					   dd_icache_start(shares.caches);
	budget->total = total;
	budget->shares = shares;
	mutex_unlock(&budget->lock);
	dd_sketches_replace(lookup, sketches);
	dd_sampler_rewind(lookup);
	return 0;
}

/* The groups that one scan of the recount takes, with memory borrowed from the caches. */
static unsigned int recount_groups(struct dd_lookup *lookup)
{
	return clamp_t(u64, div_u64(READ_ONCE(lookup->budget.total) / 4, DD_TALLY_BYTES),
		       MIN_RECOUNT_GROUPS, 65536);
}

static void divide(struct dd_lookup *lookup)
{
	const unsigned int groups = recount_groups(lookup);
	const u64 percent = dd_setting(lookup->base, DD_SET_INDEX_PERCENT);
	struct dd_budget *budget = &lookup->budget;
	u64 caches = budget->shares.caches, index;

	lockdep_assert_held(&budget->lock);
	if (percent != DD_AUTO)
		budget->boundary = div_u64(caches * percent, 100);
	if (dd_is_recounting(lookup->meta))
		caches -= min_t(u64, caches / 2, groups * DD_TALLY_BYTES);
	index = mul_u64_u64_div_u64(budget->boundary, caches, budget->shares.caches);

	WRITE_ONCE(budget->index_bytes, index);
	WRITE_ONCE(budget->read_cache_bytes, caches - index);
	dd_index_set_budget(&lookup->index, index);
	dd_read_cache_set_budget(lookup, caches - index);
	dd_cache_set_limit(&lookup->meta->cache,
			   div_u64(budget->shares.metadata, DD_BLOCK_SIZE + sizeof(struct dd_page)));
	WRITE_ONCE(lookup->meta->recount.batch_limit, groups);
	/* So that one scan usually serves all that a crash leaves open. */
	WRITE_ONCE(lookup->meta->groups.open_limit, max_t(unsigned int, groups, MIN_OPEN_GROUPS));
}

void dd_budget_divide(struct dd_lookup *lookup)
{
	mutex_lock(&lookup->budget.lock);
	divide(lookup);
	mutex_unlock(&lookup->budget.lock);
}

static void run_icache(struct work_struct *work)
{
	struct dd_lookup *lookup = container_of(work, struct dd_lookup, budget.icache_work);
	struct dd_budget *budget = &lookup->budget;
	struct dd_ghost_hits hits;

	mutex_lock(&lookup->budget.lock);
	hits.index = dd_total(lookup->base, DD_STAT_INDEX_GHOST_HITS) - budget->counted.index;
	hits.reads = dd_total(lookup->base, DD_STAT_READ_GHOST_HITS) - budget->counted.reads;
	hits.interval = dd_setting(lookup->base, DD_SET_ICACHE_INTERVAL);
	budget->counted.index += hits.index;
	budget->counted.reads += hits.reads;
	if (dd_setting(lookup->base, DD_SET_INDEX_PERCENT) == DD_AUTO && hits.index != hits.reads) {
		budget->boundary = dd_icache_move(budget->shares.caches, budget->boundary, &hits);
		divide(lookup);
	}
	mutex_unlock(&lookup->budget.lock);
}

/* Each CPU counts for itself, which comes to once an interval in all. */
void dd_icache_tick(struct dd_lookup *lookup)
{
	if (this_cpu_inc_return(*lookup->budget.requests) <
	    dd_setting(lookup->base, DD_SET_ICACHE_INTERVAL))
		return;
	this_cpu_write(*lookup->budget.requests, 0);
	queue_work(DD_UNBOUND_WQ, &lookup->budget.icache_work);
}

int dd_budget_init(struct dd_budget *budget)
{
	mutex_init(&budget->lock);
	INIT_WORK(&budget->icache_work, run_icache);
	budget->requests = alloc_percpu(unsigned int);
	return budget->requests ? 0 : -ENOMEM;
}

void dd_budget_destroy(struct dd_lookup *lookup)
{
	cancel_work_sync(&lookup->budget.icache_work);
	dd_read_cache_set_budget(lookup, 0);
	vfree(rcu_dereference_protected(lookup->sketches, true));
	free_percpu(lookup->budget.requests);
}
