/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Gives a bad block its content back. A fingerprint is too short to find that by, but it can confirm
 * what the operator offers. So this is the one place where a shared block is written.
 */
#ifndef DD_MEND_H
#define DD_MEND_H

#include "control/state.h"

/* With the state lock, and before anything has been said in reply. */
int dd_answer_mend(struct dd_control *control, const struct dd_message *message);

#endif
