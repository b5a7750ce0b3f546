/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Writes the tables of counts and fingerprints. Only the flush and the closing of groups take the
 * commit lock. Both functions need the upkeep's lock, and a failure makes the volume read-only.
 */
#ifndef DD_CHECKPOINT_H
#define DD_CHECKPOINT_H

#include "upkeep/state.h"

/* Writes tables for as long as they are what keeps too many pages dirty. */
void dd_tables_relieve(struct dd_upkeep *upkeep);
/*
 * Writes them all. It follows a commit and its drops, and closes the groups at rest, or @all, if
 * the last cohort had @drained before that commit began.
 */
void dd_checkpoint(struct dd_upkeep *upkeep, bool drained, bool all);

#endif
