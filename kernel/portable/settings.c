// SPDX-License-Identifier: GPL-2.0-or-later
/* The table of settings, and their values as text. */
#include <dm-dedup/settings.h>

#define WORDS(...) \
	.type = DD_TYPE_WORD, \
	.words = (const char *const[]){ __VA_ARGS__ }, \
	.max = sizeof((const char *const[]){ __VA_ARGS__ }) / sizeof(const char *) - 1
#define NUMBER(name, low, high) \
	.key = name, .type = DD_TYPE_NUMBER, .min = (low), .max = (high), \
	.refusal = name " takes a whole number from " #low " to " #high
#define AUTO_OR_NUMBER(name, low, high) \
	.key = name, .type = DD_TYPE_NUMBER, .min = (low), .max = (high), .allows_auto = true, \
	.initial = DD_AUTO, .refusal = name " takes auto or a whole number from " #low " to " #high

const struct dd_setting_info dd_settings[DD_SETTING_COUNT] = {
	[DD_SET_PROFILE] = {
		.key = "profile", WORDS("hdd", "flash"), .allows_auto = true, .initial = DD_AUTO,
		.refusal = "profile takes auto, hdd or flash",
		.meaning = "the kind of data device; auto follows its rotational flag",
	},
	[DD_SET_POLICY] = {
		.key = "policy", WORDS("off", "full", "select", "idedup"),
		.initial = DD_POLICY_SELECT, .refusal = "policy takes select, full, idedup or off",
		.meaning = "what is deduplicated inline",
	},
	[DD_SET_VERIFY] = {
		.key = "verify", WORDS("always"), .allows_auto = true, .initial = DD_AUTO,
		.refusal = "verify takes auto or always",
		.meaning = "always compares bytes even if a digest proves the match",
	},
	[DD_SET_PERSISTENCE] = {
		.key = "persistence", WORDS("weak", "strong"), .initial = DD_PERSISTENCE_WEAK,
		.refusal = "persistence takes weak or strong",
		.meaning = "weak honours flush and FUA; strong completes a write once it is durable",
	},
	[DD_SET_COMMIT_INTERVAL_MS] = {
		NUMBER("commit_interval_ms", 1, 3600000), .initial = 5000,
		.meaning = "longest wait for a commit that nobody asked for",
	},
	[DD_SET_LAZY_DELAY_MS] = {
		NUMBER("lazy_delay_ms", 0, 3600000), .initial = 30000,
		.meaning = "how long counts and fingerprints wait to be merged",
	},
	[DD_SET_ANTICIPATION_US] = {
		NUMBER("anticipation_us", 0, 1000000), .initial = 1000,
		.meaning = "how long a commit waits for company when writes are dense",
	},
	[DD_SET_MEMORY] = {
		.key = "memory", .type = DD_TYPE_SIZE, .min = 4ULL << 20, .max = 1ULL << 50,
		.allows_auto = true, .initial = DD_AUTO,
		.refusal = "memory takes auto or a size from 4M to half of RAM, such as 64M",
		.meaning = "the index and all caches together; auto suits the device and the host",
	},
	[DD_SET_WHEN_FULL] = {
		.key = "when_full", WORDS("queue", "error"), .initial = DD_WHEN_FULL_QUEUE,
		.refusal = "when_full takes queue or error",
		.meaning = "queue holds a write up to 60 s for space before ENOSPC",
	},
	[DD_SET_LOW_WATER_PERCENT] = {
		NUMBER("low_water_percent", 0, 100), .initial = 10,
		.meaning = "free space at which an event is raised",
	},
	[DD_SET_RESERVE] = {
		.key = "reserve", WORDS("held", "released"), .initial = DD_RESERVE_HELD,
		.refusal = "reserve takes held or released",
		.meaning = "released lets writes use the reserve, so a full volume can be cleared",
	},
	[DD_SET_DISCARD_PASSDOWN] = {
		.key = "discard_passdown", WORDS("off", "on"), .allows_auto = true,
		.initial = DD_AUTO, .refusal = "discard_passdown takes auto, on or off",
		.meaning = "tell the device below about freed blocks; auto does if it takes discards",
	},
	[DD_SET_THRESHOLD] = {
		AUTO_OR_NUMBER("threshold", 1, 256),
		.meaning = "shortest run of blocks worth sharing; auto is 1 on flash, per stream on hdd",
	},
	[DD_SET_INDEX_PERCENT] = {
		AUTO_OR_NUMBER("index_percent", 0, 100),
		.meaning = "the index's share against the read cache; auto follows the load",
	},
	[DD_SET_ICACHE_INTERVAL] = {
		NUMBER("icache_interval", 1, 1000000000), .initial = 1024,
		.meaning = "requests between two moves of that boundary",
	},
	[DD_SET_INDEX_POLICY] = {
		.key = "index_policy", WORDS("tle", "tlc", "lru"), .initial = DD_INDEX_TLE,
		.refusal = "index_policy takes tle, tlc or lru",
		.meaning = "how streams compete for the index",
	},
	[DD_SET_SETTLE_SECONDS] = {
		NUMBER("settle_seconds", 0, 31536000), .initial = 300,
		.meaning = "how long the background pass leaves written data alone",
	},
	[DD_SET_HOT_READS] = {
		NUMBER("hot_reads", 1, 1000000000), .initial = 512,
		.meaning = "blocks read from a 2 MiB region that make it hot",
	},
	[DD_SET_SEQUENTIAL_PERCENT] = {
		NUMBER("sequential_percent", 0, 100), .initial = 50,
		.meaning = "share of them, read in sequence or in long requests, that makes it sequential",
	},
	[DD_SET_CLUSTER_FREE] = {
		.key = "cluster_free", .type = DD_TYPE_SIZE, .min = 16ULL << 20, .max = 1ULL << 40,
		.initial = 128ULL << 20, .refusal = "cluster_free takes a size from 16M to 1T",
		.meaning = "the free space that a cluster's member is kept supplied with",
	},
	[DD_SET_INDEX_ADMISSION] = {
		.key = "index_admission", WORDS("off", "on"), .initial = DD_ON,
		.refusal = "index_admission takes on or off",
		.meaning = "keep a stream with hardly any duplicates out of an index that others need",
	},
	[DD_SET_INDEX_SWAP] = {
		.key = "index_swap", WORDS("off", "on"), .initial = DD_ON,
		.refusal = "index_swap takes on or off",
		.meaning = "refill an index that has grown from the stored fingerprints",
	},
	[DD_SET_COLD_DAYS] = {
		NUMBER("cold_days", 0, 3650), .initial = 14,
		.meaning = "how long data on hdd goes unused before it is shared block by block",
	},
	[DD_SET_COMPRESSION] = {
		.key = "compression", WORDS("off", "on"), .initial = DD_OFF,
		.refusal = "compression takes off or on",
		.meaning = "the background pass packs data that has settled and is not hot",
	},
	[DD_SET_CHECK_READS] = {
		.key = "check_reads", WORDS("off", "on"), .allows_auto = true, .initial = DD_AUTO,
		.refusal = "check_reads takes auto, on or off",
		.meaning = "check reads against stored fingerprints; auto checks on hdd where that is cheap",
	},
	[DD_SET_AUTOEXTEND_PERCENT] = {
		.key = "autoextend_percent", .type = DD_TYPE_NUMBER, .min = 1, .max = 100, .allows_off = true,
		.refusal = "autoextend_percent takes off or a whole number from 1 to 100",
		.meaning = "how full the volume is when dedupd has the logical volume below extended",
	},
};

const char *const dd_source_names[DD_SOURCE_COUNT] = { "default", "stored", "table", "live" };

static const char units[] = "KMGTP";

/* Returns what follows the digits, or NULL. */
static const char *parse_digits(const char *text, __u64 *value)
{
	const char *at = text;

	for (*value = 0; *at >= '0' && *at <= '9'; at++)
		if (__builtin_mul_overflow(*value, 10ULL, value) ||
		    __builtin_add_overflow(*value, (__u64)(*at - '0'), value))
			return NULL;
	return at == text ? NULL : at;
}

bool dd_parse_number(const char *text, __u64 *value)
{
	const char *rest = parse_digits(text, value);

	return rest && !*rest;
}

bool dd_parse_size(const char *text, __u64 *value)
{
	const char *rest = parse_digits(text, value);
	unsigned int i;

	if (!rest || !*rest)
		return rest != NULL;
	for (i = 0; units[i] && !rest[1]; i++)
		if (*rest == units[i] || *rest == units[i] - 'A' + 'a')
			return !__builtin_mul_overflow(*value, 1ULL << (10 * (i + 1)), value);
	return false;
}

int dd_setting_find(const char *key)
{
	int i;

	for (i = 0; i < DD_SETTING_COUNT; i++)
		if (!strcmp(key, dd_settings[i].key))
			return i;
	return -1;
}

bool dd_setting_allows(unsigned int setting, __u64 value)
{
	const struct dd_setting_info *info = &dd_settings[setting];

	if (!value && info->allows_off)
		return true;
	return value == DD_AUTO ? info->allows_auto : value >= info->min && value <= info->max;
}

const char *dd_setting_parse(unsigned int setting, const char *text, __u64 *value)
{
	const struct dd_setting_info *info = &dd_settings[setting];
	bool parsed = true;

	if (info->allows_auto && !strcmp(text, "auto")) {
		*value = DD_AUTO;
		return NULL;
	}
	if (info->allows_off && !strcmp(text, "off")) {
		*value = 0;
		return NULL;
	}
	if (info->type == DD_TYPE_WORD) {
		*value = 0;
		while (*value <= info->max && strcmp(text, info->words[*value]) != 0)
			++*value;
	} else if (info->type == DD_TYPE_SIZE) {
		parsed = dd_parse_size(text, value);
	} else {
		parsed = dd_parse_number(text, value);
	}
	return parsed && *value >= info->min && *value <= info->max ? NULL : info->refusal;
}

void dd_setting_print(unsigned int setting, __u64 value, char text[DD_VALUE_SIZE])
{
	const struct dd_setting_info *info = &dd_settings[setting];
	unsigned int unit = 0;

	if (value == DD_AUTO || info->type == DD_TYPE_WORD) {
		snprintf(text, DD_VALUE_SIZE, "%s", value == DD_AUTO ? "auto" : info->words[value]);
		return;
	}
	if (!value && info->allows_off) {
		snprintf(text, DD_VALUE_SIZE, "off");
		return;
	}
	for (; info->type == DD_TYPE_SIZE && units[unit] && value && value % 1024 == 0; unit++)
		value /= 1024;
	if (unit)
		snprintf(text, DD_VALUE_SIZE, "%llu%c", value, units[unit - 1]);
	else
		snprintf(text, DD_VALUE_SIZE, "%llu", value);
}

void dd_layer_from_stored(const struct dd_stored_settings *stored, struct dd_layer *layer)
{
	unsigned int i;

	memset(layer, 0, sizeof(*layer));
	for (i = 0; i < DD_SETTING_COUNT; i++) {
		const __u64 value = __le64_to_cpu(stored->values[i]);

		if ((__le64_to_cpu(stored->present) >> i) & 1 && dd_setting_allows(i, value))
			dd_layer_set(layer, i, value);
	}
}
