/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The messages about damage. The scrub goes by physical block, so it reads a shared one once. */
#ifndef DD_SCRUB_H
#define DD_SCRUB_H

#include "control/inspect.h"
#include "control/reply.h"

/* These two need the state lock and a running volume. */
int dd_answer_scrub(struct dd_control *control, const struct dd_message *message,
		    struct dd_reply *reply);
int dd_answer_verified(struct dd_control *control, const struct dd_verified *found);
void dd_answer_damage(struct dd_control *control, u64 first, struct dd_reply *reply);

void dd_add_finding(struct dd_verified *found, const struct dd_inspected *block);
void dd_say_sums(struct dd_reply *reply, const struct dd_verified *found);

#endif
