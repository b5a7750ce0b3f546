/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The message that tells the background pass where data could be moved to. */
#ifndef DD_FREE_H
#define DD_FREE_H

#include "control/reply.h"
#include "control/state.h"

/* Needs the state lock and a running volume. */
int dd_answer_free(struct dd_control *control, dd_physical_t from, struct dd_reply *reply);

#endif
