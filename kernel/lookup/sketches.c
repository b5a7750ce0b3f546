// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/vmalloc.h>

#include "lookup/sketches.h"

/* Locality is worth knowing a few times further back than the index can reach. */
#define LOCALITY_REACH		8

static void *carve(void **next, u64 bytes)
{
	void *part = *next;

	*next += round_down(bytes, sizeof(u64));
	return part;
}

struct dd_sketches *dd_sketches_create(const struct dd_memory_shares *shares, u64 entries)
{
	const u64 bytes = shares->samples + shares->neighbours + shares->locality +
			  shares->index_ghosts + shares->read_ghosts + shares->heat;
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
	dd_ghosts_init(&sketches->index_ghosts, carve(&next, shares->index_ghosts),
		       shares->index_ghosts, entries);
	dd_recent_init(&sketches->read_ghosts, carve(&next, shares->read_ghosts),
		       shares->read_ghosts, 0);
	sketches->heat = carve(&next, shares->heat);
	sketches->heat_slots = min_t(u64, div_u64(shares->heat, 2 * sizeof(struct dd_heat)),
				     INT_MAX) * 2;
	return sketches;
}

void dd_sketches_replace(struct dd_lookup *lookup, struct dd_sketches *sketches)
{
	sketches = rcu_replace_pointer(lookup->sketches, sketches, true);
	if (sketches)
		synchronize_rcu_expedited();
	vfree(sketches);
}

void dd_index_ghost_add(struct dd_lookup *lookup, u64 fingerprint, u64 block)
{
	rcu_read_lock();
	dd_ghost_add(&rcu_dereference(lookup->sketches)->index_ghosts, fingerprint,
		     block / DD_FINGERPRINT_SLOTS);
	rcu_read_unlock();
}

unsigned int dd_index_ghost_hit(struct dd_lookup *lookup, u64 fingerprint, u64 *page)
{
	struct dd_ghosts *ghosts;
	unsigned int blocks;

	rcu_read_lock();
	ghosts = &rcu_dereference(lookup->sketches)->index_ghosts;
	blocks = dd_ghost_take(ghosts, fingerprint, page) << ghosts->level;
	rcu_read_unlock();
	return blocks;
}

bool dd_read_ghost_add(struct dd_lookup *lookup, u64 block)
{
	bool known;

	rcu_read_lock();
	known = dd_recent_add(&rcu_dereference(lookup->sketches)->read_ghosts, block);
	rcu_read_unlock();
	return known;
}

void dd_read_ghost_remove(struct dd_lookup *lookup, u64 block)
{
	rcu_read_lock();
	dd_recent_remove(&rcu_dereference(lookup->sketches)->read_ghosts, block);
	rcu_read_unlock();
}

void dd_locality_observe(struct dd_lookup *lookup, u64 fingerprint, struct dd_locality_sample *sample)
{
	struct dd_recent *locality;

	sample->blocks++;
	rcu_read_lock();
	locality = &rcu_dereference(lookup->sketches)->locality;
	if (dd_recent_samples(locality, fingerprint)) {
		sample->sampled++;
		sample->sampled_new += !dd_recent_add(locality, fingerprint);
	}
	rcu_read_unlock();
}

unsigned int dd_locality_level(struct dd_lookup *lookup)
{
	unsigned int level;

	rcu_read_lock();
	level = rcu_dereference(lookup->sketches)->locality.level;
	rcu_read_unlock();
	return level;
}
