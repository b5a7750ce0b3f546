/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Moves map pages out of the tail, some children of one parent at a time. Each step relies only on those
 * that a flush has ended:
 *
 *  1. Open the groups of the old and the new blocks. Do all that a commit does before it writes leaves.
 *  2. Write the pages to their new blocks, and flush.
 *  3. Write the parent, and flush.
 *  4. Write the old leaves empty, so that a repair takes nothing from them, and flush.
 *  5. Free the old blocks.
 *
 * After a crash the recount frees the copy that the parent does not name.
 */
#ifndef DD_REHOME_H
#define DD_REHOME_H

#include "control/reply.h"
#include "control/state.h"

/* Needs the state lock, and a running volume with no recount. */
int dd_answer_evacuate_map(struct dd_control *control, dd_logical_t from, struct dd_reply *reply);

#endif
