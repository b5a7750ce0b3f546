/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The named ranges, and the stream that each logical block belongs to. */
#ifndef DD_RANGE_H
#define DD_RANGE_H

#include <linux/mutex.h>
#include <linux/seqlock.h>

#include <dm-dedup/format.h>

#include "lookup/state.h"

void dd_ranges_init(struct dd_ranges *ranges);
/* Ranges that cannot be read make the volume read-only, since one may be protected. */
void dd_ranges_load(struct dd_lookup *lookup);

/* Both need the state lock and a running volume, and log why they fail. */
int dd_range_add(struct dd_lookup *lookup, const struct dd_range *range);
int dd_range_remove(struct dd_lookup *lookup, const char *label);

/*
 * In a pool: gives a disk a record, in memory only, or with no @range takes that back. @stream is what the
 * disk has had. Returns its stream, or -1 if it has none now.
 */
int dd_range_lend(struct dd_lookup *lookup, unsigned int stream, const struct dd_range *range);

/* The block's stream. Up to the span's end, blocks are protected as this one is. */
struct dd_span dd_span_at(struct dd_lookup *lookup, dd_logical_t logical);
/* A stream's range, or its slice with no label. It has no blocks if there is none. */
struct dd_range dd_stream_range(struct dd_lookup *lookup, unsigned int stream);

#endif
