/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Next-fit allocation. A lane fills one group after another, so data that is written together lies
 * together. Large volumes have several, chosen by logical address, which keeps streams apart.
 */
#ifndef DD_ALLOC_H
#define DD_ALLOC_H

#include "meta/refcount.h"

#define DD_LANES 8

struct dd_lane {
	struct mutex lock;	/* guards the rest; held across reads of count pages */
	u64 group;
	struct dd_slots left;	/* what it has not passed yet */
	bool crumbs;		/* this group has no long runs: take what comes */
};

struct dd_alloc {
	struct dd_lane lanes[DD_LANES];
	struct dd_lane tree_lane;
	struct mutex rotor_lock;	/* guards the rotors and the directory's growth */
	u64 rotor[2];			/* by use: the group handed out last, or to try first */
	bool turned[2];			/* it is the former */
};

void dd_alloc_init(struct dd_alloc *alloc);
void dd_alloc_load(struct dd_volume *vol);

/* Returns whether the directory has the group, and otherwise adds a page. */
bool dd_alloc_extend_toward(struct dd_volume *vol, u64 group);

/* Free blocks, less the reserves that @use must leave. */
u64 dd_alloc_room(struct dd_volume *vol, enum dd_use use);

/*
 * Starts @run with new blocks, each with one reference, and returns how many: @want if such a
 * run is at hand. Gives -ENOSPC unless there is room for all of @want. Only within a cohort.
 */
int dd_alloc_data(struct dd_volume *vol, struct dd_cursor *cursor, u64 logical, unsigned int want,
		  struct dd_flight *run);
int dd_alloc_tree_page(struct dd_volume *vol, struct dd_cursor *cursor, u64 *block);

#endif
