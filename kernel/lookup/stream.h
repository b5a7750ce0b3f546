/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What each stream does, and the threshold and the claim on the index that follow from it. */
#ifndef DD_STREAM_H
#define DD_STREAM_H

#include <dm-dedup/counters.h>
#include <dm-dedup/policy.h>

#include "lookup/range.h"

/* What looking up one write's blocks showed. */
struct dd_sighting {
	struct dd_locality_sample sample;
	unsigned int hits;		/* in the index, or among its ghosts */
	struct dd_selection selection;
};

struct dd_stream {
	spinlock_t lock;		/* guards the rest */
	struct_group(state,
		u64 reads;
		u64 writes;
		u64 hashed;
		u64 deduplicated;
		struct dd_run_lengths runs;
		struct dd_locality_sample sample;
		u32 locality;
		u32 weight;
		u64 interval_blocks;
		u64 interval_hits;
		struct dd_trend trend;
	);
} ____cacheline_aligned_in_smp;

struct dd_streams {
	struct dd_stream stream[DD_STREAMS];
	atomic_long_t until_weighing;	/* blocks */
	struct mutex weigh_lock;
};

void dd_streams_init(struct dd_streams *streams);
void dd_stream_reset(struct dd_volume *vol, unsigned int stream);

void dd_stream_read(struct dd_volume *vol, unsigned int stream, unsigned int blocks);
void dd_stream_looked_up(struct dd_volume *vol, unsigned int stream, const struct dd_sighting *sighting);
void dd_stream_written(struct dd_volume *vol, unsigned int stream, unsigned int deduplicated);

unsigned int dd_stream_threshold(struct dd_volume *vol, unsigned int stream);
/* The index's list for the entries that a stream adds or uses. */
unsigned int dd_stream_list(struct dd_volume *vol, unsigned int stream);
void dd_stream_counters_of(struct dd_volume *vol, unsigned int stream,
			   u64 values[DD_STREAM_COUNTER_COUNT]);

#endif
