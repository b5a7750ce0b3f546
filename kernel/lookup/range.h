/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The named ranges, and the stream that each logical block belongs to. */
#ifndef DD_RANGE_H
#define DD_RANGE_H

#include <linux/mutex.h>
#include <linux/seqlock.h>

#include <dm-dedup/format.h>

struct dd_volume;

/* Streams: first the equal slices, then one for each range record. */
#define DD_SLICES	32U
#define DD_STREAMS	(DD_SLICES + DD_MAX_RANGES)

struct dd_span {
	u64 first;
	u64 end;
	u8 stream;
	bool protect;
};

struct dd_ranges {
	struct mutex records_lock;	/* changing them takes the state lock too */
	struct dd_range records[DD_MAX_RANGES];

	seqlock_t lock;			/* guards the same, in order, for the I/O path */
	struct dd_span spans[DD_MAX_RANGES];
	unsigned int count;
	bool any_protected;
};

void dd_ranges_init(struct dd_ranges *ranges);
/* Ranges that cannot be read make the volume read-only, since one may be protected. */
void dd_ranges_load(struct dd_volume *vol);

/* Both need the state lock and a running volume, and log why they fail. */
int dd_range_add(struct dd_volume *vol, const struct dd_range *range);
int dd_range_remove(struct dd_volume *vol, const char *label);

/* The block's stream. Up to the span's end, blocks are protected as this one is. */
struct dd_span dd_span_at(struct dd_volume *vol, u64 logical);
/* A stream's range, or its slice with no label. It has no blocks if there is none. */
struct dd_range dd_stream_range(struct dd_volume *vol, unsigned int stream);

#endif
