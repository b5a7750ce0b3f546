/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Answers the messages that protocol.h describes. */
#ifndef DD_MESSAGE_H
#define DD_MESSAGE_H

#include "control/state.h"

/* Returns what a target's message() does. */
int dd_message(struct dd_control *control, unsigned int argc, char **argv, char *result,
	       unsigned int maxlen);

#endif
