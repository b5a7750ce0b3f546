/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The messages about free space: where data could be moved to, and what the device can have back. */
#ifndef DD_FREE_H
#define DD_FREE_H

#include "control/reply.h"
#include "control/state.h"

/* Both need the state lock and a running volume. */
int dd_answer_free(struct dd_control *control, dd_physical_t from, struct dd_reply *reply);
int dd_answer_trim(struct dd_control *control, dd_physical_t from, struct dd_reply *reply);

#endif
