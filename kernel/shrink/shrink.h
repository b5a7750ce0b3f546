/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Shrinking. The tools store a limit, have the tail emptied, and plan the smaller sizes. As with growth, those
 * take effect only at a resume, when no request is looking at them. Until its superblock has them, the volume
 * is an ordinary one of the old sizes, so a crash at any point loses only some progress.
 */
#ifndef DD_SHRINK_H
#define DD_SHRINK_H

#include "control/reply.h"
#include "control/state.h"

static inline bool dd_is_about_shrinking(enum dd_verb verb)
{
	return verb >= DD_MSG_LIMIT && verb <= DD_MSG_SHRINK;
}

/* Both need the state lock, and the first a running volume. */
int dd_answer_shrinking(struct dd_control *control, const struct dd_message *message,
			struct dd_reply *reply);
/* At each resume, once the superblock is no longer clean: carries out the plan, or gives it up. */
void dd_shrink_apply(struct dd_control *control, sector_t length);

#endif
