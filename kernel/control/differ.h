/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Compares the entries of two ranges. Each pair of leaves is read under one lock, so the pass cannot come between. */
#ifndef DD_DIFFER_H
#define DD_DIFFER_H

#include "control/reply.h"
#include "control/state.h"

int dd_answer_differs(struct dd_control *control, const struct dd_message *message,
		      struct dd_reply *reply);

#endif
