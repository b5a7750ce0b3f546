/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The end of the data device that a shrink is to give up. Once the limit is stored nothing is allocated
 * there, so a block of it that is free stays so. The counts say when all are, whatever has linked to them
 * meanwhile. All of these need the state lock, and no recount.
 */
#ifndef DD_TAIL_H
#define DD_TAIL_H

#include "control/reply.h"
#include "control/state.h"

/* Only one that is lowered needs no recount. */
int dd_answer_limit(struct dd_control *control, u64 limit);
int dd_answer_beyond(struct dd_control *control, dd_physical_t from, struct dd_reply *reply);

/* Gives -ETXTBSY if a block of it is in use. */
int dd_tail_check(struct dd_meta *meta);
/* While nothing else runs: forgets the tables in an empty tail. The superblock is still to be written. */
int dd_tail_cut(struct dd_control *control);

#endif
