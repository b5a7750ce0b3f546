/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finds copies of data that the index has forgotten, however old. A sparse sample of all stored
 * fingerprints says which fingerprint page to fetch; that page's neighbours then match the blocks
 * around, and the pages after it are fetched once it is being followed. Unique data hits neither
 * table, and so waits for no read. All that comes from here is a hint.
 *
 * The sample lives only in memory, and is rebuilt in the background after a start.
 */
#ifndef DD_SAMPLE_H
#define DD_SAMPLE_H

#include <linux/workqueue.h>

#include "meta/group.h"

#define DD_FETCHED_SLOTS 256

/* A fingerprint page among the neighbours. Like them, it is shared without a lock. */
struct dd_fetched {
	u64 page;		/* plus 1 */
	u32 number;		/* of its fetch */
	u32 hits;
};

struct dd_sampler {
	struct dd_fetched fetched[DD_FETCHED_SLOTS];
	atomic_t fetches;

	spinlock_t lock;	/* guards the next three */
	bool running;
	u64 next_group;
	u64 end_group;
	struct delayed_work work;
};

void dd_sampler_init(struct dd_sampler *sampler);
/* Starts the rebuild again; goes on with it, unless the policy is off; or pauses it. */
void dd_sampler_rewind(struct dd_volume *vol);
void dd_sampler_continue(struct dd_volume *vol);
void dd_sampler_run(struct dd_volume *vol, bool running);
bool dd_sampler_is_pending(struct dd_volume *vol);

/* A block's stored fingerprint changes. Either may be 0. */
void dd_sample_replace(struct dd_volume *vol, u64 block, u64 old, u64 new);

/* Whether dd_sample_match() has anything to go on. Never waits. */
bool dd_sample_knows(struct dd_volume *vol, u64 fingerprint);
/*
 * Returns a block in use that may have this fingerprint, or 0. Each page that it fetches lowers
 * *@allowance, and at 0 it fetches none.
 */
u64 dd_sample_match(struct dd_volume *vol, struct dd_cursor *cursor, u64 fingerprint,
		    unsigned int *allowance);

#endif
