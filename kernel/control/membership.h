/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The messages about a member's groups. */
#ifndef DD_MEMBERSHIP_H
#define DD_MEMBERSHIP_H

#include "control/reply.h"
#include "control/state.h"
#include "meta/group.h"

/* Seeks to any group of the data device, however far. Logs and gives -ERANGE beyond its end. */
int dd_member_seek(struct dd_control *control, struct dd_cursor *cursor, u64 group);

void dd_answer_member(struct dd_control *control, struct dd_reply *reply);
/* These need the state lock, and a member that is running. */
int dd_answer_groups(struct dd_control *control, const struct dd_message *message,
		     struct dd_reply *reply);
int dd_answer_grant(struct dd_control *control, const struct dd_message *message);

#endif
