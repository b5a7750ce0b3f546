/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The message that reads the map backwards: which addresses have these physical blocks. */
#ifndef DD_REFERRERS_H
#define DD_REFERRERS_H

#include "control/reply.h"
#include "control/state.h"

/* Needs the state lock and a running volume. */
int dd_answer_referrers(struct dd_control *control, const struct dd_message *message,
			struct dd_reply *reply);

#endif
