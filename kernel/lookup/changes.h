/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When each part of the logical space was last written, for the background pass. Parts share the
 * slots of a fixed table, so it may name too much but never too little. It outlasts a clean stop;
 * after a crash the history is a new one, and everything counts as changed.
 */
#ifndef DD_CHANGES_H
#define DD_CHANGES_H

#include <dm-dedup/format.h>

#include "lookup/state.h"

/* Once the write can be seen. */
void dd_changes_note(struct dd_lookup *lookup, dd_logical_t first, unsigned int count);
/* The leaf that starts here is about to be freed, and its region is to be reported all the same. */
void dd_changes_note_gap(struct dd_lookup *lookup, dd_logical_t first);

/* The rest need the state lock, and saving the commit lock too. */
void dd_changes_load(struct dd_lookup *lookup);
void dd_changes_rescale(struct dd_lookup *lookup);
int dd_changes_save(struct dd_lookup *lookup);
/* Starts a generation. */
void dd_changes_advance(struct dd_lookup *lookup);
bool dd_changed_since(struct dd_lookup *lookup, u64 history, u64 generation, dd_logical_t logical);
/* The first part of [@first, @end) that may have lost leaves since then. It is at @end if none has. */
struct dd_gap dd_gap_since(struct dd_lookup *lookup, u64 history, u64 generation, u64 first, u64 end);

#endif
