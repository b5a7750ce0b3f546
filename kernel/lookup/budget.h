/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The division of `memory`, iCache's boundary within it, and the lossy tables that steer the
 * policies. The tables are replaced whole when `memory` changes, so they are read under RCU.
 */
#ifndef DD_BUDGET_H
#define DD_BUDGET_H

#include <linux/rcupdate.h>
#include <linux/workqueue.h>

#include <dm-dedup/policy.h>
#include <dm-dedup/sketch.h>

struct dd_volume;

struct dd_sketches {
	struct dd_hints samples;
	struct dd_hints neighbours;
	struct dd_recent locality;
	struct dd_recent index_ghosts;
	struct dd_recent read_ghosts;
	struct dd_heat *heat;
	u32 heat_slots;
	u64 storage[];
};

/* Changed under the config lock. */
struct dd_budget {
	u64 total;
	struct dd_memory_shares shares;
	struct dd_sketches __rcu *sketches;
	u64 boundary;			/* the index's bytes, before the recount borrows */
	u64 index_bytes;
	u64 read_cache_bytes;
	struct dd_ghost_hits counted;	/* the totals at the last move */
	struct work_struct icache_work;
};

void dd_budget_init(struct dd_budget *budget);
void dd_budget_destroy(struct dd_volume *vol);

/* Both need the config lock. The first changes nothing if it fails. */
int dd_budget_resize(struct dd_volume *vol, u64 total);
void dd_budget_divide(struct dd_volume *vol);

/* The groups that one scan of the recount takes, with memory borrowed from the caches. */
unsigned int dd_budget_recount_groups(struct dd_volume *vol);
void dd_budget_recount_changed(struct dd_volume *vol);

/* For each read and write. */
void dd_icache_tick(struct dd_volume *vol);

/* The index has no room for this fingerprint; and how many blocks a miss on it stands for. */
void dd_index_ghost_add(struct dd_volume *vol, u64 fingerprint);
unsigned int dd_index_ghost_hit(struct dd_volume *vol, u64 fingerprint);
/* The read cache has missed or dropped this block. Returns whether that was known already. */
bool dd_read_ghost_add(struct dd_volume *vol, u64 block);
void dd_read_ghost_remove(struct dd_volume *vol, u64 block);

void dd_locality_observe(struct dd_volume *vol, u64 fingerprint, struct dd_locality_sample *sample);
unsigned int dd_locality_level(struct dd_volume *vol);

#endif
