/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A clone that is of one instant. Once it is armed, a write or a discard waits until its leaves have been
 * cloned, and `copy` clones the rest. The pass may change a leaf meanwhile, but not what it reads as.
 * A clone that fails ends the snapshot, and never the write. None of this outlasts a stop.
 */
#ifndef DD_SNAPSHOT_H
#define DD_SNAPSHOT_H

#include "control/reply.h"
#include "control/state.h"

void dd_snapshots_init(struct dd_snapshots *snapshots);
void dd_snapshots_destroy(struct dd_snapshots *snapshots);

/* Disks are paused meanwhile, so this waits for no I/O, nor for the state lock. */
int dd_answer_arm(struct dd_control *control, const struct dd_message *message);

/* The rest need the state lock. */
int dd_answer_copy(struct dd_control *control, u64 to, struct dd_reply *reply);
void dd_answer_disarm(struct dd_control *control, u64 to);
/* Whether it would change either side of one that is armed, or read the unfinished one. */
bool dd_snapshots_forbid(struct dd_control *control, const struct dd_message *clone);

#endif
