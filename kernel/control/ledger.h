/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The messages that pin, unpin, hold and release blocks. ledger.c says why that is safe. */
#ifndef DD_LEDGER_H
#define DD_LEDGER_H

#include "control/reply.h"
#include "control/state.h"

/* Needs the state lock, and a member that is running. */
int dd_answer_ledger(struct dd_control *control, const struct dd_message *message,
		     struct dd_reply *reply);

#endif
