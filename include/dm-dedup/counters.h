/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The statistics. One table drives the stats message, sysfs and the tools. */
#ifndef DM_DEDUP_COUNTERS_H
#define DM_DEDUP_COUNTERS_H

#include "shim.h"

DD_BEGIN_DECLS

/* In order: a volume that has reached ro goes back only by a restart. */
enum dd_mode {
	DD_MODE_RW,
	DD_MODE_OUT_OF_SPACE,
	DD_MODE_RO,
	DD_MODE_FAIL,
	DD_MODE_COUNT,
};

enum dd_counter_type {
	DD_COUNTER_MODE,	/* a word of dd_mode_names */
	DD_COUNTER_FLAG,	/* true or false */
	DD_COUNTER_GAUGE,	/* a number that rises and falls */
	DD_COUNTER_TOTAL,	/* events since the volume started */
};

/* X(identifier, key, type, meaning). Blocks are 4 KiB. */
#define DD_COUNTERS(X) \
	X(MODE, mode, MODE, "rw, out_of_space, ro or fail") \
	X(LOGICAL_BLOCKS, logical_blocks, GAUGE, "the volume's size") \
	X(LOGICAL_MAPPED, logical_blocks_mapped, GAUGE, "logical blocks that hold data, not zeros") \
	X(DATA_USED, data_blocks_used, GAUGE, "blocks that store data") \
	X(DATA_TOTAL, data_blocks_total, GAUGE, "blocks that can, without the reserves") \
	X(DATA_SAVED, data_blocks_saved, GAUGE, "blocks that sharing saves: mapped less used") \
	X(RESERVE_BLOCKS, reserve_blocks, GAUGE, "blocks that `reserve released` would add") \
	X(METADATA_USED, metadata_blocks_used, GAUGE, "blocks that store metadata") \
	X(METADATA_TOTAL, metadata_blocks_total, GAUGE, "blocks that can") \
	X(LOW_SPACE, low_space, FLAG, "free space is below low_water_percent") \
	X(RECOUNT_PENDING, recount_pending, FLAG, "the space figures await a recount") \
	X(RECOUNT_PERCENT, recount_percent, GAUGE, "how far the recount has come") \
	X(OPEN_GROUPS, open_groups, GAUGE, "groups that a crash now would leave to recount") \
	X(INDEX_BYTES, index_cache_bytes, GAUGE, "the index's budget") \
	X(READ_CACHE_BYTES, read_cache_bytes, GAUGE, "the read cache's budget") \
	X(METADATA_CACHE_BYTES, metadata_cache_bytes, GAUGE, "the metadata cache's budget") \
	X(INDEX_ENTRIES, index_entries, GAUGE, "blocks that the index knows") \
	X(READ_REQUESTS, read_requests, TOTAL, "reads, one for each extent served at once") \
	X(READS_QUEUED, read_requests_queued, TOTAL, "reads that waited for a map page or a write") \
	X(WRITE_REQUESTS, write_requests, TOTAL, "writes, of up to 1 MiB each") \
	X(WRITES_REMOVED, write_requests_removed, TOTAL, "writes that duplicates made needless") \
	X(DISCARD_REQUESTS, discard_requests, TOTAL, "discards and write-zeroes") \
	X(FLUSH_REQUESTS, flush_requests, TOTAL, "flushes") \
	X(BLOCKS_NEW, blocks_written_new, TOTAL, "blocks written to new space") \
	X(BLOCKS_IN_PLACE, blocks_written_in_place, TOTAL, "blocks overwritten where they were") \
	X(BLOCKS_DUPLICATE, blocks_deduplicated, TOTAL, "blocks not written, being duplicates") \
	X(BLOCKS_ZERO, blocks_zero, TOTAL, "blocks not written, being zeros") \
	X(BLOCKS_COMPARED, blocks_compared, TOTAL, "blocks read back to prove a match") \
	X(COMPARE_MISMATCHES, compare_mismatches, TOTAL, "those that differed") \
	X(BLOCKS_PASSED_DOWN, blocks_passed_down, TOTAL, "freed blocks discarded below") \
	X(COMMITS, commits, TOTAL, "commits that changed the map") \
	X(ANTICIPATIONS, commits_anticipated, TOTAL, "commits that waited for company") \
	X(DEVICE_FLUSHES, device_flushes, TOTAL, "flushes sent below") \
	X(METADATA_READS, metadata_blocks_read, TOTAL, "metadata blocks read") \
	X(METADATA_WRITES, metadata_blocks_written, TOTAL, "metadata blocks written") \
	X(IO_ERRORS, io_errors, TOTAL, "requests that failed, other than for space") \
	X(NO_SPACE_ERRORS, no_space_errors, TOTAL, "writes that failed for lack of space")

enum dd_counter {
#define DD_COUNTER_ENUM(id, key, type, meaning) DD_STAT_##id,
	DD_COUNTERS(DD_COUNTER_ENUM)
#undef DD_COUNTER_ENUM
	DD_COUNTER_COUNT,
};

struct dd_counter_info {
	const char *key;
	enum dd_counter_type type;
	const char *meaning;
};

extern const struct dd_counter_info dd_counters[DD_COUNTER_COUNT];
extern const char *const dd_mode_names[DD_MODE_COUNT];

DD_END_DECLS

#endif
