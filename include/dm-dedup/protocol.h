/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The table line and the messages.
 *
 *   <data device> <metadata device | -> [<#words> <key> <value>...]
 *
 * Every message may be repeated without harm. Replies are lines of words.
 *
 *   stats                 "<key> <value>" for each counter
 *   get [<key>]           "<key> <value> <source> <value in force>" for each setting, or one;
 *                         the last differs from the second only for `auto`
 *   set <key> <value>     changes a setting until the volume stops or its table is replaced
 *   store <key> <value>   does so and stores it on the volume; EROFS if that cannot be written
 *   map <first> <count>   "<logical> <physical> <blocks> <references>" for each mapped extent
 *                         among these logical blocks, then "next <logical>": go on from there
 *                         unless it is first + count. <physical> is "lost" if reads fail, and
 *                         <references> is 0 then and while the extent awaits a recount.
 *                         Neighbouring lines may continue each other.
 *
 * store and map need I/O, and fail with EAGAIN while the volume is suspended.
 */
#ifndef DM_DEDUP_PROTOCOL_H
#define DM_DEDUP_PROTOCOL_H

#include "settings.h"

DD_BEGIN_DECLS

#define DD_TARGET_NAME "dedup"

struct dd_table_line {
	const char *data;
	const char *metadata;	/* NULL for "-" */
	struct dd_layer settings;
};

enum dd_verb {
	DD_MSG_STATS,
	DD_MSG_GET,
	DD_MSG_SET,
	DD_MSG_STORE,
	DD_MSG_MAP,
};

/* Points to nothing in argv, which the reply overwrites. */
struct dd_message {
	enum dd_verb verb;
	int setting;	/* -1 for all */
	__u64 value;
	__u64 first;
	__u64 count;
};

/* Both return NULL, or a constant sentence that names the mistake. */
const char *dd_parse_table_line(unsigned int argc, char *const *argv, struct dd_table_line *line);
const char *dd_parse_message(unsigned int argc, char *const *argv, struct dd_message *message);

DD_END_DECLS

#endif
