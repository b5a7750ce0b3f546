// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/vmalloc.h>

#include "base/compat.h"
#include "lookup/budget.h"
#include "lookup/index.h"
#include "lookup/readcache.h"
#include "lookup/sample.h"
#include "lookup/sketches.h"
#include "meta/cache.h"

/* Ghosts reach back over about four times as many summaries as there is ever room for. */
#define BYTES_PER_GHOST	512
/* The share of misses follows about so many of the last requests. */
#define MISS_HORIZON	65536
/* Of a block in flight: its data and its draft. */
#define BLOCK_COST	(DD_BLOCK_SIZE + 192)
#define DEEP_FOR	(10 * HZ)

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
	budget->credit = dd_credit_start(shares.caches);
	WRITE_ONCE(budget->miss_share, 0);
	budget->total = total;
	budget->shares = shares;
	mutex_unlock(&budget->lock);
	dd_summaries_set_reach(&lookup->meta->summaries, total / BYTES_PER_GHOST);
	dd_sketches_replace(lookup, sketches);
	dd_sampler_rewind(lookup);
	return 0;
}

/* What the summaries would borrow to have room to grow. */
static u64 wanted_loan(struct dd_lookup *lookup)
{
	const u64 used = atomic_long_read(&lookup->meta->summaries.bytes), wanted = used + used / 4;

	return min(lookup->budget.credit, wanted - min(wanted, lookup->budget.shares.summaries));
}

/* Sets how many blocks writes may have in flight, and returns what that takes of @caches. */
static u64 lend_to_writes(struct dd_lookup *lookup, u64 caches)
{
	const u64 wanted = max(READ_ONCE(lookup->budget.wanted_in_flight), DD_ADMITTED_BLOCKS);
	const u64 blocks = min(wanted - DD_ADMITTED_BLOCKS, div_u64(caches - caches / 4, BLOCK_COST));

	dd_admission_set_limit(&lookup->base->admission, DD_ADMITTED_BLOCKS + blocks);
	return blocks * BLOCK_COST;
}

static void divide(struct dd_lookup *lookup)
{
	const u64 percent = dd_setting(lookup->base, DD_SET_INDEX_PERCENT);
	struct dd_budget *budget = &lookup->budget;
	u64 caches = budget->shares.caches, index;
	struct dd_meta *meta = lookup->meta;

	lockdep_assert_held(&budget->lock);
	if (percent != DD_AUTO)
		budget->boundary = div_u64(caches * percent, 100);
	/* The caches are empty after a start, and each further scan reads the whole map. */
	WRITE_ONCE(meta->recount.memory, caches - caches / 4);
	if (dd_is_recounting(meta))
		caches /= 4;
	WRITE_ONCE(budget->loan, min(wanted_loan(lookup),
				     dd_is_recounting(meta) ? caches / 2 : caches));
	caches -= budget->loan;
	caches -= min(READ_ONCE(lookup->packs.bytes), caches / 4);
	caches -= lend_to_writes(lookup, caches);
	index = mul_u64_u64_div_u64(budget->boundary, caches, budget->shares.caches);

	WRITE_ONCE(budget->index_bytes, index);
	WRITE_ONCE(budget->read_cache_bytes, caches - index);
	dd_index_set_budget(&lookup->index, index);
	dd_read_cache_set_budget(lookup, caches - index);
	dd_summaries_set_limit(&meta->summaries, budget->shares.summaries + budget->loan);
	dd_cache_set_limit(meta, div_u64(budget->shares.metadata,
					 DD_BLOCK_SIZE + sizeof(struct dd_page)));
}

void dd_budget_divide(struct dd_lookup *lookup)
{
	mutex_lock(&lookup->budget.lock);
	divide(lookup);
	mutex_unlock(&lookup->budget.lock);
}

static void run_loan(struct work_struct *work)
{
	dd_budget_divide(container_of(work, struct dd_lookup, budget.loan_work));
}

static bool may_borrow_more(struct dd_lookup *lookup)
{
	const struct dd_budget *budget = &lookup->budget;

	return READ_ONCE(budget->loan) < (dd_is_recounting(lookup->meta) ?
					  min(READ_ONCE(budget->credit), budget->shares.caches / 8) :
					  READ_ONCE(budget->credit));
}

void dd_budget_lend(struct dd_lookup *lookup)
{
	if (may_borrow_more(lookup))
		queue_work(DD_UNBOUND_WQ, &lookup->budget.loan_work);
}

void dd_budget_deepen(struct dd_lookup *lookup, unsigned int blocks)
{
	blocks = min_t(unsigned int, blocks, DD_MOST_ADMITTED);
	if (blocks <= max(READ_ONCE(lookup->budget.wanted_in_flight), DD_ADMITTED_BLOCKS))
		return;
	WRITE_ONCE(lookup->base->admission.deep_at, jiffies);
	WRITE_ONCE(lookup->budget.wanted_in_flight, blocks);
	queue_work(DD_UNBOUND_WQ, &lookup->budget.loan_work);
}

void dd_budget_missed(struct dd_lookup *lookup)
{
	if (dd_summaries_are_full(&lookup->meta->summaries) && !may_borrow_more(lookup))
		dd_count(lookup->base, DD_STAT_METADATA_MISSES, 1);
}

/* Returns how far a total has risen since the last look. */
static u64 news_of(struct dd_lookup *lookup, enum dd_counter counter, u64 *counted)
{
	const u64 before = *counted;

	*counted = dd_total(lookup->base, counter);
	return *counted - before;
}

static void follow_misses(struct dd_lookup *lookup, u64 interval)
{
	struct dd_budget *budget = &lookup->budget;
	const u64 misses = min(news_of(lookup, DD_STAT_METADATA_MISSES, &budget->counted_misses),
			       interval);

	WRITE_ONCE(budget->miss_share, div64_u64((u64)budget->miss_share * MISS_HORIZON +
						 misses * DD_SHARE_ONE, MISS_HORIZON + interval));
}

static void run_icache(struct work_struct *work)
{
	struct dd_lookup *lookup = container_of(work, struct dd_lookup, budget.icache_work);
	struct dd_budget *budget = &lookup->budget;
	struct dd_ghost_hits hits;
	bool moves;

	mutex_lock(&budget->lock);
	hits.index = news_of(lookup, DD_STAT_INDEX_GHOST_WORTH, &budget->counted.index);
	hits.reads = news_of(lookup, DD_STAT_READ_GHOST_HITS, &budget->counted.reads);
	hits.metadata = news_of(lookup, DD_STAT_METADATA_GHOST_HITS, &budget->counted.metadata);
	hits.interval = dd_setting(lookup->base, DD_SET_ICACHE_INTERVAL);
	follow_misses(lookup, hits.interval);

	WRITE_ONCE(budget->credit,
		   dd_credit_move(budget->shares.caches, budget->credit, budget->loan, &hits));
	moves = dd_setting(lookup->base, DD_SET_INDEX_PERCENT) == DD_AUTO && (hits.index || hits.reads);
	if (moves)
		budget->boundary = dd_icache_move(budget->shares.caches, budget->boundary, &hits);
	if (READ_ONCE(budget->wanted_in_flight) &&
	    time_after(jiffies, READ_ONCE(lookup->base->admission.deep_at) + DEEP_FOR)) {
		WRITE_ONCE(budget->wanted_in_flight, 0);
		moves = true;
	}
	if (moves || wanted_loan(lookup) != budget->loan)
		divide(lookup);
	mutex_unlock(&budget->lock);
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
	INIT_WORK(&budget->loan_work, run_loan);
	budget->requests = alloc_percpu(unsigned int);
	return budget->requests ? 0 : -ENOMEM;
}

void dd_budget_destroy(struct dd_lookup *lookup)
{
	cancel_work_sync(&lookup->budget.icache_work);
	cancel_work_sync(&lookup->budget.loan_work);
	dd_read_cache_set_budget(lookup, 0);
	vfree(rcu_dereference_protected(lookup->sketches, true));
	free_percpu(lookup->budget.requests);
}
