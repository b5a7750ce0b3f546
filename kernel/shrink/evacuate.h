/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Moves data out of the tail, a run of logical blocks at a time. Each step is a task, so its entries change
 * through the usual commit. A block is copied for the first of its addresses, and the others follow its forward.
 */
#ifndef DD_EVACUATE_H
#define DD_EVACUATE_H

#include "control/state.h"

/* Needs the state lock and a running volume. */
int dd_answer_evacuate(struct dd_control *control, const struct dd_message *message);

#endif
