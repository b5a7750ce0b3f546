// SPDX-License-Identifier: GPL-2.0-or-later
/* Answers the messages that protocol.h describes. */
#include "volume.h"

/* One map message looks at this many leaves or holes, and leaves room for its last two lines. */
#define MAP_STEPS	64
#define MAP_ROOM	128

struct reply {
	char *text;
	unsigned int size;
	unsigned int length;
};

/* A reply that fills its buffer is asked for again with a larger one. */
static __printf(2, 3) void say(struct reply *reply, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	reply->length += vscnprintf(reply->text + reply->length, reply->size - reply->length,
				    format, args);
	va_end(args);
}

static void answer_stats(struct dd_volume *vol, struct reply *reply)
{
	char text[DD_VALUE_SIZE];
	unsigned int i;

	for (i = 0; i < DD_COUNTER_COUNT; i++) {
		dd_stat_print(vol, i, text);
		say(reply, "%s %s\n", dd_counters[i].key, text);
	}
}

static void answer_get(struct dd_volume *vol, int only, struct reply *reply)
{
	char asked[DD_VALUE_SIZE], in_force[DD_VALUE_SIZE];
	int i;

	for (i = 0; i < DD_SETTING_COUNT; i++) {
		enum dd_source source;
		u64 value;

		if (only >= 0 && i != only)
			continue;
		source = dd_config_get(vol, i, &value);
		dd_setting_print(i, value, asked);
		dd_setting_print(i, dd_setting(vol, i), in_force);
		say(reply, "%s %s %s %s\n", dd_settings[i].key, asked, dd_source_names[source],
		    in_force);
	}
}

static bool has_room(const struct reply *reply)
{
	return reply->length + MAP_ROOM < reply->size;
}

/* Reports the first blocks of an extent that have equal counts, and returns how many. */
static int say_extent(struct dd_volume *vol, struct dd_cursor *cursor, u64 logical, u64 entry,
		      int most, struct reply *reply)
{
	int count, length = 1;

	if (!dd_entry_has_block(entry)) {
		if (entry)
			say(reply, "%llu lost %d 0\n", logical, most);
		return most;
	}
	count = dd_ref_read(vol, cursor, entry);
	if (count < 0)
		return count;
	while (length < most && dd_ref_read(vol, cursor, entry + length) == count)
		length++;
	say(reply, "%llu %llu %d %d\n", logical, entry, length, count);
	return length;
}

/* Reports from *@logical to the end of its leaf or hole, or as far as there is room. */
static int say_leaf(struct dd_volume *vol, u64 *logical, u64 end, struct reply *reply)
{
	struct dd_page *leaf = dd_map_find(vol, *logical, logical);
	struct dd_cursor cursor = {};
	int length = 0;

	if (IS_ERR_OR_NULL(leaf))
		return PTR_ERR(leaf);
	end = min(end, (leaf->id.index + 1) * DD_MAP_SLOTS);
	while (length >= 0 && *logical < end && has_room(reply)) {
		u64 entry;

		length = dd_map_extent(leaf, *logical, end - *logical, &entry);
		length = say_extent(vol, &cursor, *logical, entry, length, reply);
		*logical += max(length, 0);
	}
	dd_cursor_release(vol, &cursor);
	dd_page_put(vol, leaf);
	return min(length, 0);
}

static int answer_map(struct dd_volume *vol, const struct dd_message *message, struct reply *reply)
{
	const u64 size = vol->geo.logical_blocks, end = message->first + message->count;
	u64 logical = message->first;
	unsigned int step;

	if (message->first > size || message->count > size - message->first) {
		DMERR("%s: the range ends beyond the volume", vol->name);
		return -ERANGE;
	}
	for (step = 0; step < MAP_STEPS && logical < end && has_room(reply); step++) {
		int err = say_leaf(vol, &logical, end, reply);

		if (err)
			return err;
	}
	/* With no room for even one line, overflow. */
	if (!step && logical < end)
		say(reply, "%*s", MAP_ROOM, "");
	say(reply, "next %llu\n", min(logical, end));
	return 1;
}

static int answer_with_io(struct dd_volume *vol, const struct dd_message *message,
			  struct reply *reply)
{
	int result;

	mutex_lock(&vol->state_lock);
	if (dd_mode(vol) == DD_MODE_FAIL)
		result = -EIO;
	else if (!vol->running)
		result = -EAGAIN;
	else if (message->verb == DD_MSG_STORE)
		result = dd_config_store(vol, message->setting, message->value);
	else
		result = answer_map(vol, message, reply);
	mutex_unlock(&vol->state_lock);
	if (result == -EAGAIN)
		DMERR("%s: that message needs I/O, and the volume is suspended", vol->name);
	return result;
}

int dd_message(struct dd_volume *vol, unsigned int argc, char **argv, char *result,
	       unsigned int maxlen)
{
	struct reply reply = { result, maxlen, 0 };
	struct dd_message message;
	const char *fault = dd_parse_message(argc, argv, &message);

	if (fault) {
		DMERR("%s: %s", vol->name, fault);
		return -EINVAL;
	}
	switch (message.verb) {
	case DD_MSG_STATS:
		answer_stats(vol, &reply);
		return 1;
	case DD_MSG_GET:
		answer_get(vol, message.setting, &reply);
		return 1;
	case DD_MSG_SET:
		return dd_config_set(vol, message.setting, message.value);
	default:
		return answer_with_io(vol, &message, &reply);
	}
}
