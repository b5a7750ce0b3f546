// SPDX-License-Identifier: GPL-2.0-or-later
/* The table of statistics, as data. */
#include <dm-dedup/counters.h>

#define INFO(id, key, type, meaning) { #key, DD_COUNTER_##type, meaning },

const struct dd_counter_info dd_counters[DD_COUNTER_COUNT] = { DD_COUNTERS(INFO) };
const struct dd_counter_info dd_stream_counters[DD_STREAM_COUNTER_COUNT] = {
	DD_STREAM_COUNTERS(INFO)
};

const char *const dd_mode_names[DD_MODE_COUNT] = { "rw", "out_of_space", "ro", "fail" };
