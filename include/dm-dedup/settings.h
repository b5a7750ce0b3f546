/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The settings. One table, dd_settings, drives the table line, messages, sysfs and the tools. */
#ifndef DM_DEDUP_SETTINGS_H
#define DM_DEDUP_SETTINGS_H

#include "format.h"

DD_BEGIN_DECLS

/* These numbers and those of the words below are stored on volumes: only append. */
enum dd_setting {
	DD_SET_PROFILE,
	DD_SET_POLICY,
	DD_SET_VERIFY,
	DD_SET_PERSISTENCE,
	DD_SET_COMMIT_INTERVAL_MS,
	DD_SET_LAZY_DELAY_MS,
	DD_SET_ANTICIPATION_US,
	DD_SET_MEMORY,
	DD_SET_WHEN_FULL,
	DD_SET_LOW_WATER_PERCENT,
	DD_SET_RESERVE,
	DD_SET_DISCARD_PASSDOWN,
	DD_SET_THRESHOLD,
	DD_SET_INDEX_PERCENT,
	DD_SET_ICACHE_INTERVAL,
	DD_SET_INDEX_POLICY,
	DD_SET_SETTLE_SECONDS,
	DD_SET_HOT_READS,
	DD_SET_SEQUENTIAL_PERCENT,
	DD_SET_CLUSTER_FREE,
	DD_SET_INDEX_ADMISSION,
	DD_SET_INDEX_SWAP,
	DD_SET_COLD_DAYS,
	DD_SET_COMPRESSION,
	DD_SET_CHECK_READS,
	DD_SET_AUTOEXTEND_PERCENT,
	DD_SETTING_COUNT,
};

enum dd_profile { DD_PROFILE_HDD, DD_PROFILE_FLASH };
enum dd_policy { DD_POLICY_OFF, DD_POLICY_FULL, DD_POLICY_SELECT, DD_POLICY_IDEDUP };
enum dd_index_policy { DD_INDEX_TLE, DD_INDEX_TLC, DD_INDEX_LRU };
enum dd_verify { DD_VERIFY_ALWAYS };
enum dd_persistence { DD_PERSISTENCE_WEAK, DD_PERSISTENCE_STRONG };
enum dd_when_full { DD_WHEN_FULL_QUEUE, DD_WHEN_FULL_ERROR };
enum dd_reserve { DD_RESERVE_HELD, DD_RESERVE_RELEASED };
enum dd_switch { DD_OFF, DD_ON };

#define DD_AUTO		(~0ULL)
#define DD_VALUE_SIZE	24U	/* holds any value as text */

enum dd_value_type {
	DD_TYPE_WORD,
	DD_TYPE_NUMBER,
	DD_TYPE_SIZE,
};

struct dd_setting_info {
	const char *key;
	enum dd_value_type type;
	bool allows_auto;
	bool allows_off;		/* a number, for which 0 is written so */
	__u64 initial;
	__u64 min;
	__u64 max;
	const char *const *words;	/* by value, up to max */
	const char *refusal;		/* says what the key takes */
	const char *meaning;
};

extern const struct dd_setting_info dd_settings[DD_SETTING_COUNT];

/* Where a value came from. The later wins. */
enum dd_source {
	DD_SOURCE_DEFAULT,
	DD_SOURCE_STORED,
	DD_SOURCE_TABLE,
	DD_SOURCE_LIVE,
	DD_SOURCE_COUNT,
};

extern const char *const dd_source_names[DD_SOURCE_COUNT];

/* The values that one source gives. */
struct dd_layer {
	__u64 present;	/* a bit for each enum dd_setting */
	__u64 values[DD_SETTING_COUNT];
};

static inline bool dd_layer_has(const struct dd_layer *layer, unsigned int setting)
{
	return ((layer->present >> setting) & 1) != 0;
}

static inline void dd_layer_set(struct dd_layer *layer, unsigned int setting, __u64 value)
{
	layer->present |= 1ULL << setting;
	layer->values[setting] = value;
}

/* Digits only; a size may end in K, M, G, T or P. False if it is anything else or overflows. */
bool dd_parse_number(const char *text, __u64 *value);
bool dd_parse_size(const char *text, __u64 *value);

/* Returns the setting, or -1. */
int dd_setting_find(const char *key);
bool dd_setting_allows(unsigned int setting, __u64 value);
/* Returns NULL, or a constant sentence that says what the key takes. */
const char *dd_setting_parse(unsigned int setting, const char *text, __u64 *value);
/* Writes an allowed value as text that parses back to it. */
void dd_setting_print(unsigned int setting, __u64 value, char text[DD_VALUE_SIZE]);

/* Leaves out keys and values that this version does not know, so that a newer volume starts. */
void dd_layer_from_stored(const struct dd_stored_settings *stored, struct dd_layer *layer);

DD_END_DECLS

#endif
