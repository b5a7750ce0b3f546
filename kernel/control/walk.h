/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The messages that walk a range of logical blocks. Each does a bounded amount of work, since a
 * suspend waits for it, and says where to go on. All need the state lock and a running volume.
 */
#ifndef DD_WALK_H
#define DD_WALK_H

#include "control/reply.h"
#include "control/state.h"

/* Gives -ERANGE, and logs that, if the range ends beyond the volume. */
int dd_check_range(struct dd_control *control, u64 first, u64 count);
int dd_answer_walk(struct dd_control *control, const struct dd_message *message,
		   struct dd_reply *reply);
int dd_answer_share(struct dd_control *control, const struct dd_message *message,
		    struct dd_reply *reply);
int dd_answer_clone(struct dd_control *control, const struct dd_message *message,
		    struct dd_reply *reply);

#endif
