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
	dd_recent_init(&sketches->index_ghosts, carve(&next, shares->index_ghosts),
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

/* Adds a key to one of the tables or removes it. If it was there, returns what it stands for. */
static unsigned int visit(struct dd_lookup *lookup, size_t table, u64 key, bool add)
{
	struct dd_recent *recent;
	unsigned int keys = 0;

	rcu_read_lock();
	recent = (void *)rcu_dereference(lookup->sketches) + table;
	if (dd_recent_samples(recent, key) &&
	    (add ? dd_recent_add(recent, key) : dd_recent_remove(recent, key)))
		keys = 1U << recent->level;
	rcu_read_unlock();
	return keys;
}

void dd_index_ghost_add(struct dd_lookup *lookup, u64 fingerprint)
{
	visit(lookup, offsetof(struct dd_sketches, index_ghosts), fingerprint, true);
}

unsigned int dd_index_ghost_hit(struct dd_lookup *lookup, u64 fingerprint)
{
	return visit(lookup, offsetof(struct dd_sketches, index_ghosts), fingerprint, false);
}

bool dd_read_ghost_add(struct dd_lookup *lookup, u64 block)
{
	return visit(lookup, offsetof(struct dd_sketches, read_ghosts), block, true);
}

void dd_read_ghost_remove(struct dd_lookup *lookup, u64 block)
{
	visit(lookup, offsetof(struct dd_sketches, read_ghosts), block, false);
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
