/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The text that answers a message. */
#ifndef DD_REPLY_H
#define DD_REPLY_H

#include <dm-dedup/protocol.h>

/* A reply that fills its buffer is asked for again with a larger one. */
struct dd_reply {
	char *text;
	unsigned int size;
	unsigned int length;
};

#define DD_LINE_ROOM 72	/* for the longest line about a block or an extent */

__printf(2, 3) void dd_say(struct dd_reply *reply, const char *format, ...);
/* Whether that many lines and the last fit. If not even the first do, it overflows the reply. */
bool dd_reply_has_room(struct dd_reply *reply, unsigned int lines);

#endif
