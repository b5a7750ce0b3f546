/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What each stream does, and the threshold and the claim on the index that follow from it. */
#ifndef DD_STREAM_H
#define DD_STREAM_H

#include <dm-dedup/counters.h>
#include <dm-dedup/policy.h>

#include "lookup/state.h"

/* What looking up one write's blocks showed. */
struct dd_sighting {
	struct dd_locality_sample sample;
	unsigned int hits;		/* in the index, or among its ghosts */
	struct dd_selection selection;
};

int dd_streams_init(struct dd_streams *streams);
void dd_streams_destroy(struct dd_streams *streams);
void dd_stream_reset(struct dd_lookup *lookup, unsigned int stream);

/* Each CPU counts for itself, and tells a busy stream only now and then. The last never sleeps. */
void dd_stream_read(struct dd_lookup *lookup, unsigned int stream, unsigned int blocks);
void dd_stream_looked_up(struct dd_lookup *lookup, unsigned int stream,
			 const struct dd_sighting *sighting);
void dd_stream_written(struct dd_lookup *lookup, unsigned int stream, unsigned int deduplicated);

/* @compared: whether some of the write's duplicates have to be read before they can be shared. */
struct dd_bounds dd_stream_bounds(struct dd_lookup *lookup, unsigned int stream, bool compared);
/* Whether its writes go past the index. They still look for samples, and get their fingerprints. */
static inline bool dd_stream_is_barred(struct dd_lookup *lookup, unsigned int stream)
{
	return test_bit(stream, lookup->streams.barred) &&
	       dd_setting(lookup->base, DD_SET_INDEX_ADMISSION) &&
	       dd_setting(lookup->base, DD_SET_INDEX_POLICY) != DD_INDEX_LRU;
}

/* The index's list for the entries that a stream adds or uses. */
unsigned int dd_stream_list(struct dd_lookup *lookup, unsigned int stream);
void dd_stream_counters_of(struct dd_lookup *lookup, unsigned int stream,
			   u64 values[DD_STREAM_COUNTER_COUNT]);

#endif
