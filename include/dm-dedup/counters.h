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
	X(DATA_SAVED, data_blocks_saved, GAUGE, "blocks that sharing saves") \
	X(COMPRESSION_SAVED, compression_blocks_saved, GAUGE, "blocks that compression saves besides") \
	X(PACK_BLOCKS, pack_blocks, GAUGE, "used blocks that packs take") \
	X(PACKED_BLOCKS, packed_blocks, GAUGE, "different blocks that those hold") \
	X(HAS_PACKS, packs_feature, FLAG, "it is marked as having packs, so older modules refuse it") \
	X(PINNED, cluster_blocks_pinned, GAUGE, "a member's own blocks that it offers to others") \
	X(BORROWED, cluster_blocks_borrowed, GAUGE, "others' blocks that it holds") \
	X(RESERVE_BLOCKS, reserve_blocks, GAUGE, "blocks that `reserve released` would add") \
	X(METADATA_USED, metadata_blocks_used, GAUGE, "blocks that store metadata") \
	X(METADATA_TOTAL, metadata_blocks_total, GAUGE, "blocks that can") \
	X(LOW_SPACE, low_space, FLAG, "free space is below low_water_percent") \
	X(DEVICE_FULL, device_full, FLAG, "a thin device below refuses writes for lack of space") \
	X(GROWTH_BLOCKS, recent_growth_blocks, GAUGE, "by how much the used blocks have risen lately") \
	X(GROWTH_SECONDS, recent_growth_seconds, GAUGE, "in what time: one to two hours, or since the start") \
	X(INCIDENTS, incidents, GAUGE, "kinds of incident that are on record") \
	X(POOL, pool, FLAG, "it holds disks") \
	X(DISKS_PENDING, disks_pending, FLAG, "it is a pool that has not been told of its disks yet") \
	X(RECOUNT_PENDING, recount_pending, FLAG, "the space figures await a recount") \
	X(RECOUNT_PERCENT, recount_percent, GAUGE, "how far the recount has come") \
	X(OPEN_GROUPS, open_groups, GAUGE, "groups that a crash now would leave to recount") \
	X(BAD_BLOCKS, bad_blocks, GAUGE, "stored blocks that are on record as wrong or unreadable") \
	X(OVERFLOWED, bad_blocks_overflowed, FLAG, "there are more than the record can hold") \
	X(LOST_BLOCKS, lost_blocks, GAUGE, "logical blocks that a repair gave up, whose reads fail") \
	X(BAD_LEAVES, bad_map_pages, TOTAL, "times that a map page was found damaged, which fails its blocks") \
	X(COUNTS_REBUILT, bad_count_pages, TOTAL, "damaged pages of counts, which a recount rebuilds") \
	X(VERIFIED_AT, verified_at, GAUGE, "when all data was last verified, in seconds since 1970") \
	X(CHECKED_BLOCKS, verified_blocks, GAUGE, "blocks that were then compared with a fingerprint") \
	X(UNCHECKED_BLOCKS, unverified_blocks, GAUGE, "blocks that had none to compare with") \
	X(OLDEST_REQUEST, oldest_request_seconds, GAUGE, "how long the oldest unfinished I/O has taken") \
	X(SWEEP_PENDING, sweep_pending, FLAG, "the map's upper pages, or empty ones, are being sought") \
	X(MEMORY_BYTES, memory_bytes, GAUGE, "the value of `memory` that is in force") \
	X(INDEX_BYTES, index_cache_bytes, GAUGE, "the index's budget") \
	X(READ_CACHE_BYTES, read_cache_bytes, GAUGE, "the read cache's budget") \
	X(METADATA_CACHE_BYTES, metadata_cache_bytes, GAUGE, "the metadata cache's budget") \
	X(SUMMARY_BYTES, summary_bytes, GAUGE, "what the summaries of leaves and counts take of it") \
	X(MISS_PERCENT, metadata_miss_percent, GAUGE, "recent requests for which it was too small") \
	X(INDEX_ENTRIES, index_entries, GAUGE, "blocks that the index knows") \
	X(READ_CACHE_BLOCKS, read_cache_blocks, GAUGE, "blocks in the read cache") \
	X(SAMPLES_PENDING, samples_pending, FLAG, "not all stored fingerprints are sampled yet") \
	X(READ_REQUESTS, read_requests, TOTAL, "reads") \
	X(READ_CACHE_HITS, read_cache_hits, TOTAL, "reads served from the read cache") \
	X(READ_CACHE_FILLS, read_cache_fills, TOTAL, "reads copied into it") \
	X(READ_GHOST_HITS, read_ghost_hits, TOTAL, "reads that a larger one would have served") \
	X(INDEX_GHOST_HITS, index_ghost_hits, TOTAL, "blocks that a larger index would have known") \
	X(INDEX_GHOST_WORTH, index_ghost_savings, TOTAL, "the I/O that it would have saved, in reads") \
	X(METADATA_GHOST_HITS, metadata_ghost_hits, TOTAL, "reads that more summaries would have saved") \
	X(METADATA_MISSES, metadata_misses, TOTAL, "pages that short requests missed in a full cache") \
	X(READS_QUEUED, read_requests_queued, TOTAL, "reads that waited for a map page or a write") \
	X(READS_CHECKED, read_blocks_checked, TOTAL, "plain blocks that reads compared with a fingerprint") \
	X(PACKS_READ, packs_decompressed, TOTAL, "packs that were read, checked and decompressed") \
	X(CHECK_FAILURES, check_failures, TOTAL, "blocks and packs that were refused as wrong") \
	X(WRITE_REQUESTS, write_requests, TOTAL, "writes, of up to 1 MiB each") \
	X(WRITES_REMOVED, write_requests_removed, TOTAL, "writes that duplicates made needless") \
	X(CATEGORY_1, category_1_requests, TOTAL, "writes that were all one run of duplicates") \
	X(CATEGORY_2, category_2_requests, TOTAL, "other writes with only runs below the threshold") \
	X(CATEGORY_3, category_3_requests, TOTAL, "other writes with a run that reached it") \
	X(DISCARD_REQUESTS, discard_requests, TOTAL, "discards and write-zeroes") \
	X(FLUSH_REQUESTS, flush_requests, TOTAL, "flushes") \
	X(BLOCKS_NEW, blocks_written_new, TOTAL, "blocks written to new space") \
	X(BLOCKS_IN_PLACE, blocks_written_in_place, TOTAL, "blocks overwritten where they were") \
	X(BLOCKS_REDIRECTED, blocks_copied_on_write, TOTAL, "new blocks that replaced shared ones") \
	X(BLOCKS_GATHERED, blocks_gathered, TOTAL, "new blocks that kept an overwrite in one piece") \
	X(BLOCKS_DUPLICATE, blocks_deduplicated, TOTAL, "blocks not written, being duplicates") \
	X(BLOCKS_HINTED, blocks_found_by_sample, TOTAL, "those found through stored fingerprints") \
	X(BLOCKS_DECLINED, blocks_declined, TOTAL, "duplicates that the policy chose to write") \
	X(NEIGHBOURHOODS, neighbourhoods_loaded, TOTAL, "fingerprint pages fetched to find them") \
	X(BLOCKS_BARRED, blocks_not_indexed, TOTAL, "blocks of streams that were kept out of the index") \
	X(SWAPPED_IN, fingerprints_swapped_in, TOTAL, "stored fingerprints that refilled the index") \
	X(BLOCKS_ZERO, blocks_zero, TOTAL, "blocks not written, being zeros") \
	X(BLOCKS_COMPARED, blocks_compared, TOTAL, "blocks read back to prove a match") \
	X(COMPARE_MISMATCHES, compare_mismatches, TOTAL, "those that differed") \
	X(BLOCKS_SHARED, background_blocks_shared, TOTAL, "blocks that a background pass shared") \
	X(BLOCKS_MOVED, background_blocks_moved, TOTAL, "blocks that it moved") \
	X(BLOCKS_PACKED, background_blocks_packed, TOTAL, "blocks that it packed") \
	X(BLOCKS_UNPACKABLE, background_blocks_incompressible, TOTAL, "blocks that it read in vain for that") \
	X(BLOCKS_HASHED, background_blocks_hashed, TOTAL, "blocks that it read to hash or verify") \
	X(BLOCKS_CLONED, blocks_cloned, TOTAL, "blocks that `clone` shared") \
	X(BLOCKS_PASSED_DOWN, blocks_passed_down, TOTAL, "freed blocks discarded below") \
	X(COMMITS, commits, TOTAL, "commits that changed the map") \
	X(ANTICIPATIONS, commits_anticipated, TOTAL, "commits that waited for company") \
	X(DEVICE_FLUSHES, device_flushes, TOTAL, "flushes sent below") \
	X(METADATA_READS, metadata_blocks_read, TOTAL, "metadata blocks read") \
	X(METADATA_WRITES, metadata_blocks_written, TOTAL, "metadata blocks written") \
	X(PAGES_FREED, map_pages_freed, TOTAL, "empty map pages that have been freed") \
	X(IO_ERRORS, io_errors, TOTAL, "requests that failed, other than for space") \
	X(QUOTA_ERRORS, quota_errors, TOTAL, "writes that a disk's quota refused") \
	X(NO_SPACE_ERRORS, no_space_errors, TOTAL, "writes that failed for lack of space")

enum dd_counter {
#define DD_COUNTER_ENUM(id, key, type, meaning) DD_STAT_##id,
	DD_COUNTERS(DD_COUNTER_ENUM)
#undef DD_COUNTER_ENUM
	DD_COUNTER_COUNT,
};

/* The same for each stream. */
#define DD_STREAM_COUNTERS(X) \
	X(READ_REQUESTS, read_requests, TOTAL, "reads") \
	X(WRITE_REQUESTS, write_requests, TOTAL, "writes") \
	X(BLOCKS_HASHED, blocks_hashed, TOTAL, "blocks written that were looked up") \
	X(BLOCKS_DUPLICATE, blocks_deduplicated, TOTAL, "blocks not written, being duplicates") \
	X(INDEX_ENTRIES, index_entries, GAUGE, "its part of the index; 0 with `index_policy lru`") \
	X(LOCALITY, locality_percent, GAUGE, "the estimated share of recent duplicates in its writes") \
	X(THRESHOLD, threshold, GAUGE, "the threshold in force")

enum dd_stream_counter {
#define DD_COUNTER_ENUM(id, key, type, meaning) DD_STREAM_##id,
	DD_STREAM_COUNTERS(DD_COUNTER_ENUM)
#undef DD_COUNTER_ENUM
	DD_STREAM_COUNTER_COUNT,
};

struct dd_counter_info {
	const char *key;
	enum dd_counter_type type;
	const char *meaning;
};

extern const struct dd_counter_info dd_counters[DD_COUNTER_COUNT];
extern const struct dd_counter_info dd_stream_counters[DD_STREAM_COUNTER_COUNT];
extern const char *const dd_mode_names[DD_MODE_COUNT];

DD_END_DECLS

#endif
