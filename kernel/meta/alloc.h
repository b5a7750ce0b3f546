/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Next-fit allocation. A lane fills one group after another, so data that is written together lies
 * together. Large volumes have several, chosen by logical address, which keeps streams apart.
 */
#ifndef DD_ALLOC_H
#define DD_ALLOC_H

#include "meta/refcount.h"

void dd_alloc_init(struct dd_alloc *alloc);
void dd_alloc_load(struct dd_meta *meta);
/* While nothing is allocated: turns back a rotor that points beyond the groups or the directory. */
void dd_alloc_confine(struct dd_meta *meta);
/* Waits out the allocations that have begun, and has each lane choose its group afresh. */
void dd_alloc_leave_groups(struct dd_alloc *alloc);

/* Returns whether the directory has the group, and otherwise adds a page. */
bool dd_alloc_extend_toward(struct dd_meta *meta, u64 group);

/*
 * Starts @run with new blocks, each with one reference, and returns how many: @want if such a
 * run is at hand. Gives -ENOSPC unless there is room for all of @want. Only within a cohort.
 */
int dd_alloc_data(struct dd_meta *meta, struct dd_cursor *cursor, dd_logical_t logical,
		  unsigned int want, struct dd_flight *run);
/* Guesses where the next run will begin. Returns whether there is space to spare, and in long runs. */
bool dd_alloc_forecast(struct dd_meta *meta, dd_logical_t logical, dd_physical_t *next);
int dd_alloc_tree_page(struct dd_meta *meta, struct dd_cursor *cursor, u64 *block);
/* Starts @run with the blocks of a new pack, or gives -ENOSPC. It waits for I/O. */
int dd_alloc_pack(struct dd_meta *meta, struct dd_cursor *cursor, const struct dd_pack_shape *shape,
		  struct dd_flight *run);

/* The background pass chooses its own places. These wait for I/O. */

/* How many groups it may choose from. */
u64 dd_alloc_groups_on_offer(struct dd_meta *meta);
/* Moves *@first to the next free run in its group, one of those, and returns its length or 0. */
int dd_alloc_next_free(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t *first);
/* As dd_alloc_data(), but from *@goal on, which it advances. Gives -ENOSPC unless all are free. */
int dd_alloc_at(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t *goal,
		unsigned int want, struct dd_flight *run);

#endif
