/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finds copies of data that the index has forgotten, however old. A sparse sample of all stored
 * fingerprints says which fingerprint page to fetch; that page's neighbours then match the blocks
 * around, and the pages after it are fetched once it is being followed. Unique data hits neither
 * table, and so waits for no read. All that comes from here is a hint.
 *
 * The table has only a few of a pack's fingerprints. One that is hit leads to the rest, in its header.
 *
 * The sample lives only in memory, and is rebuilt in the background after a start.
 */
#ifndef DD_SAMPLE_H
#define DD_SAMPLE_H

#include <linux/workqueue.h>

#include "lookup/state.h"
#include "meta/group.h"

void dd_sampler_init(struct dd_sampler *sampler);
/* Starts the rebuild again; goes on with it, unless the policy is off; or pauses it. */
void dd_sampler_rewind(struct dd_lookup *lookup);
void dd_sampler_continue(struct dd_lookup *lookup);
void dd_sampler_run(struct dd_lookup *lookup, bool running);
/* The volume has lost groups. */
void dd_sampler_confine(struct dd_lookup *lookup);
bool dd_sampler_is_pending(struct dd_lookup *lookup);

/* A block's stored fingerprint changes. Either may be 0. */
void dd_sample_replace(struct dd_lookup *lookup, dd_physical_t block, u64 old, u64 new);

/* Calls @visit, which may not sleep, for each block in use that a page has a fingerprint for. */
typedef void dd_visit_fn(struct dd_lookup *lookup, dd_physical_t block, u64 fingerprint,
			 bool in_pack, void *context);
void dd_fingerprints_visit(struct dd_lookup *lookup, struct dd_cursor *cursor, u64 page,
			   dd_visit_fn *visit, void *context);

/* Whether dd_sample_match() has anything to go on. Never waits. */
bool dd_sample_knows(struct dd_lookup *lookup, u64 fingerprint);

/* What a write may still read to find its duplicates. */
struct dd_allowance {
	unsigned int pages;
	unsigned int packs;
	bool has_learnt;	/* so that a block which was not found may now be */
};

/* Returns a plain or a packed block in use that may have this fingerprint, or 0. */
dd_physical_t dd_sample_match(struct dd_lookup *lookup, struct dd_cursor *cursor, u64 fingerprint,
			      struct dd_allowance *allowance);

#endif
