/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Makes packs. Each is made under a range lock on the entries that are to point into it, of blocks that
 * have been checked, and is decompressed and compared before it is written. Both need the state lock.
 */
#ifndef DD_PACKER_H
#define DD_PACKER_H

#include "control/reply.h"
#include "control/state.h"

int dd_answer_pack(struct dd_control *control, const struct dd_message *message,
		   struct dd_reply *reply);
int dd_answer_unpacked(struct dd_control *control);

#endif
