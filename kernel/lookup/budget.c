// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/vmalloc.h>

#include "volume.h"

#define MIN_RECOUNT_GROUPS	16
#define MIN_OPEN_GROUPS		64
/* Locality is worth knowing a few times further back than the index can reach. */
#define LOCALITY_REACH		8

static void *carve(void **next, u64 bytes)
{
	void *part = *next;

	*next += round_down(bytes, sizeof(u64));
	return part;
}

static struct dd_sketches *alloc_sketches(const struct dd_memory_shares *shares)
{
	const u64 bytes = shares->samples + shares->neighbours + shares->locality +
			  shares->index_ghosts + shares->read_ghosts + shares->heat;
	const u64 entries = dd_index_entries_in(shares->caches);
	struct dd_sketches *sketches = __vmalloc(sizeof(*sketches) + bytes,
						 GFP_KERNEL | __GFP_ZERO | __GFP_NOWARN);
	void *next;

	if (!sketches)
		return NULL;
	next = sketches->storage;
	dd_hints_init(&sketches->samples, carve(&next, shares->samples), shares->samples);
	dd_hints_init(&sketches->neighbours, carve(&next, shares->neighbours), shares->neighbours);
	dd_recent_init(&sketches->locality, carve(&next, shares->locality), shares->locality,
		       LOCALITY_REACH * entries);
	dd_recent_init(&sketches->index_ghosts, carve(&next, shares->index_ghosts),
		       shares->index_ghosts, entries);
	dd_recent_init(&sketches->read_ghosts, carve(&next, shares->read_ghosts),
		       shares->read_ghosts, 0);
	sketches->heat = carve(&next, shares->heat);
	sketches->heat_slots = min_t(u64, div_u64(shares->heat, 2 * sizeof(struct dd_heat)),
				     INT_MAX) * 2;
	return sketches;
}

int dd_budget_resize(struct dd_volume *vol, u64 total)
{
	const struct dd_memory_shares shares = dd_share_memory(total);
	struct dd_budget *budget = &vol->budget;
	struct dd_sketches *sketches;

	if (total == budget->total)
		return 0;
	sketches = alloc_sketches(&shares);
	if (!sketches || dd_index_resize(&vol->index, shares.caches)) {
		vfree(sketches);
		return -ENOMEM;
	}

	/* The boundary keeps its proportion. */
	budget->boundary = budget->total ? mul_u64_u64_div_u64(budget->boundary, shares.caches,
							       budget->shares.caches) :
					   dd_icache_start(shares.caches);
	budget->total = total;
	budget->shares = shares;
	sketches = rcu_replace_pointer(budget->sketches, sketches, true);
	if (sketches)
		synchronize_rcu_expedited();
	vfree(sketches);
	dd_sampler_rewind(vol);
	return 0;
}

unsigned int dd_budget_recount_groups(struct dd_volume *vol)
{
	return clamp_t(u64, div_u64(READ_ONCE(vol->budget.total) / 4, DD_TALLY_BYTES),
		       MIN_RECOUNT_GROUPS, 65536);
}

void dd_budget_divide(struct dd_volume *vol)
{
	const unsigned int groups = dd_budget_recount_groups(vol);
	const u64 percent = dd_setting(vol, DD_SET_INDEX_PERCENT);
	struct dd_budget *budget = &vol->budget;
	u64 caches = budget->shares.caches, index;

	if (percent != DD_AUTO)
		budget->boundary = div_u64(caches * percent, 100);
	if (READ_ONCE(vol->recount.pending))
		caches -= min_t(u64, caches / 2, groups * DD_TALLY_BYTES);
	index = mul_u64_u64_div_u64(budget->boundary, caches, budget->shares.caches);

	WRITE_ONCE(budget->index_bytes, index);
	WRITE_ONCE(budget->read_cache_bytes, caches - index);
	dd_index_set_budget(&vol->index, index);
	dd_read_cache_set_budget(vol, caches - index);
	dd_cache_set_limit(&vol->cache,
			   div_u64(budget->shares.metadata, DD_BLOCK_SIZE + sizeof(struct dd_page)));
	/* So that one scan usually serves all that a crash leaves open. */
	WRITE_ONCE(vol->groups.open_limit, max_t(unsigned int, groups, MIN_OPEN_GROUPS));
}

void dd_budget_recount_changed(struct dd_volume *vol)
{
	mutex_lock(&vol->config.lock);
	dd_budget_divide(vol);
	mutex_unlock(&vol->config.lock);
}

static void run_icache(struct work_struct *work)
{
	struct dd_volume *vol = container_of(work, struct dd_volume, budget.icache_work);
	struct dd_budget *budget = &vol->budget;
	struct dd_ghost_hits hits;

	mutex_lock(&vol->config.lock);
	hits.index = dd_total(vol, DD_STAT_INDEX_GHOST_HITS) - budget->counted.index;
	hits.reads = dd_total(vol, DD_STAT_READ_GHOST_HITS) - budget->counted.reads;
	hits.interval = dd_setting(vol, DD_SET_ICACHE_INTERVAL);
	budget->counted.index += hits.index;
	budget->counted.reads += hits.reads;
	if (dd_setting(vol, DD_SET_INDEX_PERCENT) == DD_AUTO && hits.index != hits.reads) {
		budget->boundary = dd_icache_move(budget->shares.caches, budget->boundary, &hits);
		dd_budget_divide(vol);
	}
	mutex_unlock(&vol->config.lock);
}

/* Each CPU counts for itself, which comes to once an interval in all. */
void dd_icache_tick(struct dd_volume *vol)
{
	if (this_cpu_inc_return(vol->totals->requests) < dd_setting(vol, DD_SET_ICACHE_INTERVAL))
		return;
	this_cpu_write(vol->totals->requests, 0);
	queue_work(DD_UNBOUND_WQ, &vol->budget.icache_work);
}

/* Adds a key to one of the tables or removes it. If it was there, returns what it stands for. */
static unsigned int visit(struct dd_volume *vol, size_t table, u64 key, bool add)
{
	struct dd_recent *recent;
	unsigned int keys = 0;

	rcu_read_lock();
	recent = (void *)rcu_dereference(vol->budget.sketches) + table;
	if (dd_recent_samples(recent, key) &&
	    (add ? dd_recent_add(recent, key) : dd_recent_remove(recent, key)))
		keys = 1U << recent->level;
	rcu_read_unlock();
	return keys;
}

void dd_index_ghost_add(struct dd_volume *vol, u64 fingerprint)
{
	visit(vol, offsetof(struct dd_sketches, index_ghosts), fingerprint, true);
}

unsigned int dd_index_ghost_hit(struct dd_volume *vol, u64 fingerprint)
{
	return visit(vol, offsetof(struct dd_sketches, index_ghosts), fingerprint, false);
}

bool dd_read_ghost_add(struct dd_volume *vol, u64 block)
{
	return visit(vol, offsetof(struct dd_sketches, read_ghosts), block, true);
}

void dd_read_ghost_remove(struct dd_volume *vol, u64 block)
{
	visit(vol, offsetof(struct dd_sketches, read_ghosts), block, false);
}

void dd_locality_observe(struct dd_volume *vol, u64 fingerprint, struct dd_locality_sample *sample)
{
	struct dd_recent *locality;

	sample->blocks++;
	rcu_read_lock();
	locality = &rcu_dereference(vol->budget.sketches)->locality;
	if (dd_recent_samples(locality, fingerprint)) {
		sample->sampled++;
		sample->sampled_new += !dd_recent_add(locality, fingerprint);
	}
	rcu_read_unlock();
}

unsigned int dd_locality_level(struct dd_volume *vol)
{
	unsigned int level;

	rcu_read_lock();
	level = rcu_dereference(vol->budget.sketches)->locality.level;
	rcu_read_unlock();
	return level;
}

void dd_budget_init(struct dd_budget *budget)
{
	INIT_WORK(&budget->icache_work, run_icache);
}

void dd_budget_destroy(struct dd_volume *vol)
{
	vfree(rcu_dereference_protected(vol->budget.sketches, true));
}
