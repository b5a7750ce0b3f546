// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "lookup/disks.h"
#include "lookup/range.h"
#include "lookup/stream.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/pageout.h"
#include "meta/schedule.h"
#include "meta/super.h"

void dd_ranges_init(struct dd_ranges *ranges)
{
	mutex_init(&ranges->records_lock);
	seqlock_init(&ranges->lock);
}

static void sort_spans(struct dd_ranges *ranges)
{
	unsigned int record, at;
	bool any_protected = false;

	write_seqlock(&ranges->lock);
	ranges->count = 0;
	for (record = 0; record < DD_MAX_RANGES; record++) {
		const struct dd_range *range = &ranges->records[record];
		const u64 first = le64_to_cpu(range->first);
		const bool protect = le32_to_cpu(range->flags) & DD_RANGE_PROTECT;

		if (!range->blocks)
			continue;
		for (at = ranges->count++; at && ranges->spans[at - 1].first > first; at--)
			ranges->spans[at] = ranges->spans[at - 1];
		ranges->spans[at] = (struct dd_span){
			first, first + le64_to_cpu(range->blocks), DD_SLICES + record, protect
		};
		any_protected |= protect;
	}
	WRITE_ONCE(ranges->any_protected, any_protected);
	write_sequnlock(&ranges->lock);
}

static void set_record(struct dd_ranges *ranges, unsigned int record, const struct dd_range *range)
{
	mutex_lock(&ranges->records_lock);
	ranges->records[record] = *range;
	sort_spans(ranges);
	mutex_unlock(&ranges->records_lock);
}

static struct dd_page_id ranges_id(unsigned int page)
{
	return (struct dd_page_id){ page, DD_KIND_RANGES, 0 };
}

static int load_ranges(struct dd_lookup *lookup, unsigned int page, void *buffer)
{
	const u64 block = dd_table_block(&lookup->base->geo, ranges_id(page));
	unsigned int record;

	if (dd_device_block(lookup->base->metadata, REQ_OP_READ | REQ_META, block, buffer))
		return dd_stop_writing(lookup->base, "its named ranges cannot be read");
	if (dd_page_check(lookup->meta, buffer, block, ranges_id(page)))
		return -EIO;

	for (record = page * DD_PAGE_RANGES; record < (page + 1) * DD_PAGE_RANGES; record++) {
		const struct dd_range *range = dd_range_in(buffer, record);
		const char *fault;

		if (!range->blocks)
			continue;
		fault = dd_range_fault(&lookup->base->geo, range, lookup->ranges.records, record);
		if (fault)
			return dd_damaged(lookup->base, block, fault);
		set_record(&lookup->ranges, record, range);
	}
	return 0;
}

static bool are_written(struct dd_lookup *lookup)
{
	return le64_to_cpu(lookup->meta->header.super.flags) & DD_SUPER_RANGES;
}

void dd_ranges_load(struct dd_lookup *lookup)
{
	unsigned int page;

	dd_commit_lock(lookup->meta);
	for (page = 0; are_written(lookup) && !lookup->base->is_pool && page < DD_RANGE_PAGES; page++)
		load_ranges(lookup, page, lookup->meta->pageout.buffers[0]);
	mutex_unlock(&lookup->meta->commit.lock);
}

static int write_pages(struct dd_lookup *lookup, unsigned int changed, const struct dd_range *range)
{
	unsigned int page, record;
	int err;

	for (page = 0; page < DD_RANGE_PAGES; page++) {
		void *buffer = memset(dd_pageout_buffer(&lookup->meta->pageout), 0, DD_BLOCK_SIZE);

		for (record = page * DD_PAGE_RANGES; record < (page + 1) * DD_PAGE_RANGES; record++)
			*dd_range_in(buffer, record) =
				record == changed ? *range : lookup->ranges.records[record];
		dd_pageout_add(&lookup->meta->pageout, buffer,
			       dd_table_block(&lookup->base->geo, ranges_id(page)), ranges_id(page));
	}
	err = dd_pageout_sync(&lookup->meta->pageout);
	if (err || are_written(lookup))
		return err;
	lookup->meta->header.super.flags |= cpu_to_le64(DD_SUPER_RANGES);
	return dd_super_write(lookup->meta, false);
}

static int store(struct dd_lookup *lookup, unsigned int record, const struct dd_range *range)
{
	int err;

	dd_commit_lock(lookup->meta);
	err = dd_is_writable(lookup->base) ? write_pages(lookup, record, range) : -EROFS;
	dd_commit_unlock(lookup->meta);
	if (err)
		return err;
	dd_stream_reset(lookup, DD_SLICES + record);
	set_record(&lookup->ranges, record, range);
	return 0;
}

int dd_range_add(struct dd_lookup *lookup, const struct dd_range *range)
{
	const struct dd_range *records = lookup->ranges.records;
	const char *fault = dd_range_fault(&lookup->base->geo, range, records, DD_MAX_RANGES);
	unsigned int record, vacant = DD_MAX_RANGES;

	for (record = DD_MAX_RANGES; record--;) {
		if (!records[record].blocks)
			vacant = record;
		else if (!memcmp(&records[record], range, sizeof(*range)))
			return 0;
	}
	if (!fault && vacant < DD_MAX_RANGES)
		return store(lookup, vacant, range);
	DMERR("%s: %s", lookup->base->name, fault ?: "The volume has as many ranges as it can");
	return fault ? -EINVAL : -ENOSPC;
}

int dd_range_remove(struct dd_lookup *lookup, const char *label)
{
	const struct dd_range *records = lookup->ranges.records;
	unsigned int record;

	for (record = 0; record < DD_MAX_RANGES; record++)
		if (records[record].blocks && !strcmp(records[record].label, label))
			return store(lookup, record, &(struct dd_range){});
	DMERR("%s: No range has that label", lookup->base->name);
	return -ENOENT;
}

int dd_range_lend(struct dd_lookup *lookup, unsigned int stream, const struct dd_range *range)
{
	struct dd_ranges *ranges = &lookup->ranges;
	unsigned int record = stream - DD_SLICES;

	if (stream < DD_SLICES) {
		for (record = 0; record < DD_MAX_RANGES && ranges->records[record].blocks; record++)
			;
		if (!range || record == DD_MAX_RANGES)
			return -1;
		dd_stream_reset(lookup, DD_SLICES + record);
	}
	mutex_lock(&ranges->records_lock);
	ranges->records[record] = range ? *range : (struct dd_range){};
	mutex_unlock(&ranges->records_lock);
	return range ? DD_SLICES + record : -1;
}

static u64 slice_blocks(struct dd_lookup *lookup)
{
	return DIV_ROUND_UP_ULL(lookup->base->geo.logical_blocks, DD_SLICES);
}

/* The first span that ends after the block, or one at the end of the volume. */
static struct dd_span next_span(struct dd_lookup *lookup, dd_logical_t logical)
{
	const struct dd_ranges *ranges = &lookup->ranges;
	const unsigned int count = data_race(ranges->count);
	unsigned int low = 0, high = count;

	while (low < high) {
		if (ranges->spans[(low + high) / 2].end <= logical.n)
			low = (low + high) / 2 + 1;
		else
			high = (low + high) / 2;
	}
	return low < count ? ranges->spans[low] :
			     (struct dd_span){ lookup->base->geo.logical_blocks };
}

struct dd_span dd_span_at(struct dd_lookup *lookup, dd_logical_t logical)
{
	struct dd_span span;
	unsigned int sequence;

	if (lookup->base->is_pool)
		return dd_disk_span(lookup, logical);
	do {
		sequence = read_seqbegin(&lookup->ranges.lock);
		span = next_span(lookup, logical);
	} while (read_seqretry(&lookup->ranges.lock, sequence));

	if (span.first <= logical.n)
		return span;
	return (struct dd_span){ logical.n, span.first, div64_u64(logical.n, slice_blocks(lookup)),
				 false };
}

struct dd_range dd_stream_range(struct dd_lookup *lookup, unsigned int stream)
{
	const u64 size = lookup->base->geo.logical_blocks,
		  first = min(size, stream * slice_blocks(lookup));
	struct dd_range range = {
		.first = cpu_to_le64(first),
		.blocks = cpu_to_le64(min(slice_blocks(lookup), size - first)),
	};

	if (stream >= DD_SLICES) {
		mutex_lock(&lookup->ranges.records_lock);
		range = lookup->ranges.records[stream - DD_SLICES];
		mutex_unlock(&lookup->ranges.records_lock);
	}
	return range;
}
