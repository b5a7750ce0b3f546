/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Growth. Every place on disk is arithmetic on a group's number, and what was never used counts as
 * zeros, so a volume grows by its superblocks alone. The sizes change only at a resume, when no
 * request is looking at them.
 */
#ifndef DD_GROW_H
#define DD_GROW_H

#include <dm-dedup/layout.h>

#include "control/state.h"

/* With the state lock: gives up the sizes that are planned, be they larger or smaller. */
void dd_plan_cancel(struct dd_control *control);

/* Both need the state lock. The first needs a running volume, and logs why it fails. */
int dd_grow_plan(struct dd_control *control, const struct dd_geometry *sizes);
/* Before the superblocks are written for a table of this length. */
void dd_grow_apply(struct dd_control *control, sector_t length);
/* For that, and for a shrink. */
void dd_set_logical_size(struct dd_control *control, u64 blocks);

/* Whether a table may have this length: the volume's, or the one that is planned. */
bool dd_grow_allows(struct dd_control *control, sector_t length);

#endif
