// SPDX-License-Identifier: GPL-2.0-or-later
/* Parses the table line and messages. */
#include <dm-dedup/protocol.h>

static const char *parse_key(const char *key, int *setting)
{
	*setting = dd_setting_find(key);
	return *setting < 0 ? "Unknown setting: dedupctl set --help lists them" : NULL;
}

static const char *parse_pair(char *const *words, int *setting, __u64 *value)
{
	const char *fault = parse_key(words[0], setting);

	return fault ? fault : dd_setting_parse((unsigned int)*setting, words[1], value);
}

const char *dd_parse_table_line(unsigned int argc, char *const *argv, struct dd_table_line *line)
{
	unsigned int i;
	__u64 words;

	memset(line, 0, sizeof(*line));
	if (argc < 2)
		return "Expected <data device> <metadata device | -> [<#words> <key> <value>...]";
	line->data = argv[0];
	line->metadata = strcmp(argv[1], "-") != 0 ? argv[1] : NULL;
	if (argc == 2)
		return NULL;
	if (!dd_parse_number(argv[2], &words) || words != argc - 3)
		return "The third argument must be the number of words after it";
	if (words % 2)
		return "Settings come as pairs of a key and a value";

	for (i = 3; i < argc; i += 2) {
		int setting;
		__u64 value;
		const char *fault = parse_pair(argv + i, &setting, &value);

		if (fault)
			return fault;
		dd_layer_set(&line->settings, (unsigned int)setting, value);
	}
	return NULL;
}

const char *dd_parse_message(unsigned int argc, char *const *argv, struct dd_message *message)
{
	const char *verb = argc ? argv[0] : "";

	memset(message, 0, sizeof(*message));
	message->setting = -1;

	if (!strcmp(verb, "stats")) {
		message->verb = DD_MSG_STATS;
		return argc == 1 ? NULL : "Expected: stats";
	}
	if (!strcmp(verb, "get")) {
		message->verb = DD_MSG_GET;
		if (argc > 2)
			return "Expected: get [<key>]";
		return argc == 2 ? parse_key(argv[1], &message->setting) : NULL;
	}
	if (!strcmp(verb, "set") || !strcmp(verb, "store")) {
		message->verb = !strcmp(verb, "set") ? DD_MSG_SET : DD_MSG_STORE;
		if (argc != 3)
			return "Expected a key and a value";
		return parse_pair(argv + 1, &message->setting, &message->value);
	}
	if (!strcmp(verb, "map")) {
		message->verb = DD_MSG_MAP;
		if (argc != 3 || !dd_parse_number(argv[1], &message->first) ||
		    !dd_parse_number(argv[2], &message->count))
			return "Expected: map <first block> <number of blocks>";
		return NULL;
	}
	return "Unknown message: expected stats, get, set, store or map";
}
