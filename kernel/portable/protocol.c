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

static int hex_digit(char digit)
{
	if (digit >= '0' && digit <= '9')
		return digit - '0';
	return digit >= 'a' && digit <= 'f' ? digit - 'a' + 10 : -1;
}

static bool parse_label(const char *hex, char label[DD_LABEL_SIZE])
{
	unsigned int length;

	for (length = 0; *hex; length++, hex += 2) {
		const int high = hex_digit(hex[0]), low = hex_digit(hex[1]);

		if (length == DD_LABEL_SIZE - 1 || high < 0 || low < 0 || !(high || low))
			return false;
		label[length] = (char)(high * 16 + low);
	}
	return length != 0;
}

static bool parse_span(char *const *words, struct dd_message *message)
{
	return dd_parse_number(words[0], &message->first) &&
	       dd_parse_number(words[1], &message->count);
}

static const char *parse_range(unsigned int count, char *const *words, struct dd_message *message)
{
	const bool protect = count == 5 && !strcmp(words[4], "protect");

	if (count == 2 && !strcmp(words[0], "remove"))
		message->verb = DD_MSG_RANGE_REMOVE;
	else if ((count != 4 && !protect) || strcmp(words[0], "add") != 0 ||
		 !parse_span(words + 2, message))
		return "Expected: range add <label> <first block> <number of blocks> [protect], or range remove <label>";
	if (!parse_label(words[1], message->range.label))
		return "A label is 1 to 99 bytes other than 0, in lower-case hexadecimal";
	message->range.first = __cpu_to_le64(message->first);
	message->range.blocks = __cpu_to_le64(message->count);
	message->range.flags = __cpu_to_le32(protect ? DD_RANGE_PROTECT : 0);
	return NULL;
}

static const char *parse_share(unsigned int count, char *const *words, struct dd_message *message)
{
	__u64 blocks = 0;

	message->value = count && !strcmp(words[count - 1], "whole");
	count -= (unsigned int)message->value;
	if (!count || count % 3 || count / 3 > DD_SHARE_RUNS)
		return "Expected: share, and <logical> <physical> <number of blocks> up to 32 times, and maybe whole";
	for (; message->runs < count / 3; message->runs++, words += 3) {
		struct dd_share_run *run = &message->run[message->runs];

		if (!dd_parse_number(words[0], &run->logical) ||
		    !dd_parse_number(words[1], &run->physical) ||
		    !dd_parse_number(words[2], &run->count))
			return "The arguments of share are whole numbers";
		if (!run->count || run->count > DD_STEP_BLOCKS - blocks)
			return "One share message takes runs of 1 to 256 blocks in all";
		blocks += run->count;
	}
	return NULL;
}

static bool parse_evacuate(unsigned int count, char *const *words, struct dd_message *message)
{
	if (!count || count % 2 || count / 2 > DD_SHARE_RUNS)
		return false;
	for (; message->runs < count / 2; message->runs++, words += 2) {
		struct dd_share_run *run = &message->run[message->runs];

		if (!dd_parse_number(words[0], &run->logical) || !dd_parse_number(words[1], &run->count) ||
		    !run->count || run->count > DD_STEP_BLOCKS)
			return false;
	}
	return true;
}

bool dd_mask_parse(const char *text, struct dd_chunk *chunk)
{
	unsigned int i;

	memset(chunk->mask, 0, sizeof(chunk->mask));
	for (i = 0; i < DD_MASK_DIGITS; i++) {
		const int digit = hex_digit(text[i]);

		if (digit < 0)
			return false;
		chunk->mask[i / 2] |= (__u8)(digit << (i % 2 * 4));
	}
	return !text[i];
}

void dd_mask_print(const struct dd_chunk *chunk, char text[DD_MASK_DIGITS + 1])
{
	unsigned int i;

	for (i = 0; i < DD_MASK_DIGITS; i++)
		text[i] = "0123456789abcdef"[(chunk->mask[i / 2] >> (i % 2 * 4)) & 15];
	text[i] = '\0';
}

static const char *parse_chunks(unsigned int count, char *const *words, struct dd_message *message)
{
	if (!count || count % 2 || count / 2 > DD_LEDGER_CHUNKS)
		return "Expected <chunk> <mask> up to 24 times";
	for (; message->chunks < count / 2; message->chunks++, words += 2) {
		struct dd_chunk *chunk = &message->chunk[message->chunks];

		if (!dd_parse_number(words[0], &chunk->number) || !dd_mask_parse(words[1], chunk))
			return "A chunk is a whole number, and its mask 64 lower-case hexadecimal digits";
	}
	return NULL;
}

static bool parse_pack(unsigned int count, char *const *words, struct dd_message *message)
{
	message->value = count == 4 && !strcmp(words[3], "all");
	message->count = count == 4 && !strcmp(words[3], "try");
	message->chunks = DD_REGION_BLOCKS / DD_CHUNK_BLOCKS;
	return count == 3 + message->value + message->count &&
	       dd_parse_number(words[0], &message->first) &&
	       dd_mask_parse(words[1], &message->chunk[0]) && dd_mask_parse(words[2], &message->chunk[1]);
}

static bool parse_mend(char *const *words, struct dd_message *message)
{
	unsigned int digits = 0;

	message->content = words[2];
	while (digits < 2 * DD_BLOCK_SIZE && hex_digit(words[2][digits]) >= 0)
		digits++;
	return digits == 2 * DD_BLOCK_SIZE && !words[2][digits] &&
	       dd_parse_number(words[0], &message->first) && dd_parse_number(words[1], &message->source);
}

static bool parse_disk(char *const *words, struct dd_message *message)
{
	return parse_span(words, message) && dd_parse_number(words[2], &message->value) &&
	       message->value < DD_TABLE_DOMAIN && dd_parse_number(words[3], &message->quota) &&
	       (!strcmp(words[4], "-") || parse_label(words[4], message->range.label));
}

const char *const dd_grant_names[DD_GRANT_COUNT] = { "foreign", "own", "draining" };

static bool parse_grant(char *const *words, struct dd_message *message)
{
	while (message->value < DD_GRANT_COUNT &&
	       strcmp(words[1], dd_grant_names[message->value]) != 0)
		message->value++;
	return message->value < DD_GRANT_COUNT && dd_parse_number(words[0], &message->first);
}

#define BARE(name, verb) { name, verb, 0, "Expected: " name }
#define SPAN(name, verb) { name, verb, 2, "Expected: " name " <first block> <number of blocks>" }

static const struct {
	const char *name;
	enum dd_verb verb;
	int words;		/* after the name, or -1 if that varies */
	const char *usage;
} verbs[] = {
	BARE("stats", DD_MSG_STATS),
	BARE("streams", DD_MSG_STREAMS),
	BARE("uuid", DD_MSG_UUID),
	BARE("commit", DD_MSG_COMMIT),
	BARE("cursor", DD_MSG_MOMENT),
	BARE("sizes", DD_MSG_SIZES),
	BARE("member", DD_MSG_MEMBER),
	BARE("cause", DD_MSG_CAUSE),
	BARE("secret", DD_MSG_SECRET),
	BARE("unpacked", DD_MSG_UNPACKED),
	BARE("disks-known", DD_MSG_DISKS_KNOWN),
	BARE("incidents", DD_MSG_INCIDENTS),
	BARE("clear-incidents", DD_MSG_CLEAR_INCIDENTS),
	SPAN("scrub", DD_MSG_SCRUB),
	SPAN("map", DD_MSG_MAP),
	SPAN("unshare", DD_MSG_UNSHARE),
	SPAN("fingerprints", DD_MSG_FINGERPRINTS),
	{ "move", DD_MSG_MOVE, -1, "Expected: move <first block> <number of blocks> [<physical block>]" },
	{ "pack", DD_MSG_PACK, -1, "Expected: pack <region> <mask> <mask> [all | try]" },
	{ "mend", DD_MSG_MEND, 3, "Expected: mend <logical block> <physical block> <8192 hexadecimal digits>" },
	{ "disk", DD_MSG_DISK, 5,
	  "Expected: disk <first block> <number of blocks> <domain below 255> <quota> <label | ->" },
	{ "held", DD_MSG_HELD, 1, "Expected: held <first block>" },
	{ "arm", DD_MSG_ARM, 3, "Expected: arm <from block> <to block> <number of blocks>" },
	{ "copy", DD_MSG_COPY, 1, "Expected: copy <to block>" },
	{ "disarm", DD_MSG_DISARM, 1, "Expected: disarm <to block>" },
	{ "differs", DD_MSG_DIFFERS, 3, "Expected: differs <base block> <first block> <number of blocks>" },
	{ "free", DD_MSG_FREE, 1, "Expected: free <first block>" },
	{ "trim", DD_MSG_TRIM, 1, "Expected: trim <first block>" },
	{ "limit", DD_MSG_LIMIT, 1, "Expected: limit <blocks of the data device, or 0>" },
	{ "beyond", DD_MSG_BEYOND, 1, "Expected: beyond <first block>" },
	{ "referrers", DD_MSG_REFERRERS, 4,
	  "Expected: referrers <first block> <number of blocks> <first physical block> <number of those>" },
	{ "evacuate", DD_MSG_EVACUATE, -1,
	  "Expected: evacuate, and <first block> <1 to 256 blocks> up to 32 times" },
	{ "evacuate-map", DD_MSG_EVACUATE_MAP, 1, "Expected: evacuate-map <first block>" },
	{ "shrink", DD_MSG_SHRINK, 2, "Expected: shrink <logical blocks> <data blocks>" },
	{ "get", DD_MSG_GET, -1, "Expected: get [<key>]" },
	{ "set", DD_MSG_SET, 2, "Expected a key and a value" },
	{ "store", DD_MSG_STORE, 2, "Expected a key and a value" },
	{ "verify", DD_MSG_VERIFY, -1, "Expected: verify <first block> <number of blocks> [sums]" },
	{ "unset", DD_MSG_UNSET, 1, "Expected: unset <key>" },
	{ "rename", DD_MSG_RENAME, 1, "Expected: rename <name of 1 to 127 bytes>" },
	{ "damage", DD_MSG_DAMAGE, 1, "Expected: damage <first block>" },
	{ "verified", DD_MSG_VERIFIED, 4, "Expected: verified <checked> <unchecked> <unrecorded> <lost>" },
	{ "range", DD_MSG_RANGE_ADD, -1, NULL },
	{ "share", DD_MSG_SHARE, -1, NULL },
	{ "pin", DD_MSG_PIN, -1, NULL },
	{ "unpin", DD_MSG_UNPIN, -1, NULL },
	{ "hold", DD_MSG_HOLD, -1, NULL },
	{ "release", DD_MSG_RELEASE, -1, NULL },
	{ "groups", DD_MSG_GROUPS, 2, "Expected: groups <first group> <number of groups>" },
	{ "grant", DD_MSG_GRANT, 2, "Expected: grant <group> <foreign | own | draining>" },
	{ "heat", DD_MSG_HEAT, 1, "Expected: heat <slot>" },
	{ "grow", DD_MSG_GROW, 3, "Expected: grow <logical blocks> <data blocks> <metadata blocks>" },
	{ "clone", DD_MSG_CLONE, 3, "Expected: clone <from block> <to block> <number of blocks>" },
	{ "changed", DD_MSG_CHANGED, 4,
	  "Expected: changed <history> <generation> <first block> <number of blocks>" },
};

static const char *parse_arguments(unsigned int count, char *const *words, const char *usage,
				   struct dd_message *message)
{
	switch (message->verb) {
	case DD_MSG_GET:
		if (count > 1)
			return usage;
		return count ? parse_key(words[0], &message->setting) : NULL;
	case DD_MSG_RENAME:
		if (!words[0][0] || strlen(words[0]) >= DD_NAME_SIZE)
			return usage;
		memcpy(message->name, words[0], strlen(words[0]));
		return NULL;
	case DD_MSG_UNSET:
		return parse_key(words[0], &message->setting);
	case DD_MSG_SET:
	case DD_MSG_STORE:
		return parse_pair(words, &message->setting, &message->value);
	case DD_MSG_RANGE_ADD:
		return parse_range(count, words, message);
	case DD_MSG_SHARE:
		return parse_share(count, words, message);
	case DD_MSG_PIN:
	case DD_MSG_UNPIN:
	case DD_MSG_HOLD:
	case DD_MSG_RELEASE:
		return parse_chunks(count, words, message);
	case DD_MSG_PACK:
		return parse_pack(count, words, message) ? NULL : usage;
	case DD_MSG_MEND:
		return parse_mend(words, message) ? NULL : usage;
	case DD_MSG_GRANT:
		return parse_grant(words, message) ? NULL : usage;
	case DD_MSG_VERIFY:
		message->value = count == 3 && !strcmp(words[2], "sums");
		return count == 2 + message->value && parse_span(words, message) ? NULL : usage;
	case DD_MSG_VERIFIED:
		return dd_parse_number(words[0], &message->verified.checked) &&
		       dd_parse_number(words[1], &message->verified.unchecked) &&
		       dd_parse_number(words[2], &message->verified.unrecorded) &&
		       dd_parse_number(words[3], &message->verified.lost) ? NULL : usage;
	case DD_MSG_MOVE:
		if (count == 3 && (!dd_parse_number(words[2], &message->value) || !message->value))
			return usage;
		return (count == 2 || count == 3) && parse_span(words, message) ? NULL : usage;
	case DD_MSG_DAMAGE:
	case DD_MSG_FREE:
	case DD_MSG_TRIM:
	case DD_MSG_LIMIT:
	case DD_MSG_BEYOND:
	case DD_MSG_EVACUATE_MAP:
	case DD_MSG_HELD:
	case DD_MSG_COPY:
	case DD_MSG_DISARM:
	case DD_MSG_HEAT:
		return dd_parse_number(words[0], &message->value) ? NULL : usage;
	case DD_MSG_GROW:
		return dd_parse_number(words[0], &message->sizes.logical_blocks) &&
		       dd_parse_number(words[1], &message->sizes.data_blocks) &&
		       dd_parse_number(words[2], &message->sizes.metadata_blocks) ? NULL : usage;
	case DD_MSG_SHRINK:
		return dd_parse_number(words[0], &message->sizes.logical_blocks) &&
		       dd_parse_number(words[1], &message->sizes.data_blocks) ? NULL : usage;
	case DD_MSG_REFERRERS:
		return parse_span(words, message) && dd_parse_number(words[2], &message->source) &&
		       dd_parse_number(words[3], &message->value) ? NULL : usage;
	case DD_MSG_EVACUATE:
		return parse_evacuate(count, words, message) ? NULL : usage;
	case DD_MSG_DISK:
		return parse_disk(words, message) ? NULL : usage;
	case DD_MSG_ARM:
	case DD_MSG_DIFFERS:
	case DD_MSG_CLONE:
		return dd_parse_number(words[0], &message->source) &&
		       parse_span(words + 1, message) ? NULL : usage;
	case DD_MSG_CHANGED:
		return dd_parse_number(words[0], &message->history) &&
		       dd_parse_number(words[1], &message->generation) &&
		       parse_span(words + 2, message) ? NULL : usage;
	default:
		return !count || parse_span(words, message) ? NULL : usage;
	}
}

const char *dd_parse_message(unsigned int argc, char *const *argv, struct dd_message *message)
{
	size_t i;

	memset(message, 0, sizeof(*message));
	message->setting = -1;
	for (i = 0; argc && i < sizeof(verbs) / sizeof(verbs[0]); i++) {
		if (strcmp(argv[0], verbs[i].name) != 0)
			continue;
		message->verb = verbs[i].verb;
		if (verbs[i].words >= 0 && argc - 1 != (unsigned int)verbs[i].words)
			return verbs[i].usage;
		return parse_arguments(argc - 1, argv + 1, verbs[i].usage, message);
	}
	return "Unknown message: the manual lists them";
}
