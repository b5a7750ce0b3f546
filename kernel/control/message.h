/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Answers the messages that protocol.h describes. */
#ifndef DD_MESSAGE_H
#define DD_MESSAGE_H

#include <dm-dedup/protocol.h>

struct dd_inspected;
struct dd_volume;

/* A reply that fills its buffer is asked for again with a larger one. */
struct dd_reply {
	char *text;
	unsigned int size;
	unsigned int length;
};

#define DD_LINE_ROOM 72	/* for the longest line about a block or an extent */

/* message.c. The first returns what a target's message() does. */
int dd_message(struct dd_volume *vol, unsigned int argc, char **argv, char *result,
	       unsigned int maxlen);
__printf(2, 3) void dd_say(struct dd_reply *reply, const char *format, ...);
/* Whether that many lines and the last fit. If not even the first do, it overflows the reply. */
bool dd_reply_has_room(struct dd_reply *reply, unsigned int lines);

/* walk.c. The messages about a range of blocks, with the state lock and a running volume. */
int dd_answer_walk(struct dd_volume *vol, const struct dd_message *message, struct dd_reply *reply);
int dd_answer_share(struct dd_volume *vol, const struct dd_message *message, struct dd_reply *reply);
int dd_answer_clone(struct dd_volume *vol, const struct dd_message *message, struct dd_reply *reply);

/* scrub.c. The first two need the same. */
int dd_answer_scrub(struct dd_volume *vol, const struct dd_message *message, struct dd_reply *reply);
int dd_answer_verified(struct dd_volume *vol, const struct dd_verified *found);
void dd_answer_damage(struct dd_volume *vol, u64 first, struct dd_reply *reply);
void dd_add_finding(struct dd_verified *found, const struct dd_inspected *block);
void dd_say_sums(struct dd_reply *reply, const struct dd_verified *found);

#endif
