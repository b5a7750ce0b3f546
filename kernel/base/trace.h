/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Tracepoints. target.c instantiates them. */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM dm_dedup

#if !defined(DD_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define DD_TRACE_H

#include <linux/tracepoint.h>

#include "base/base.h"

#define dd_show_operation(op) \
	__print_symbolic(op, { 0, "read" }, { 1, "write" }, { 2, "flush" }, { 3, "discard" }, \
			 { 9, "zero" })

DECLARE_EVENT_CLASS(dedup_bio,
	TP_PROTO(struct dd_base *base, struct bio *bio, u64 sector, u32 sectors, int error),
	TP_ARGS(base, bio, sector, sectors, error),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, op)
		__field(u64, sector)
		__field(u32, sectors)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->dev = disk_devt(dm_disk(base->md));
		__entry->op = (__force u32)(bio->bi_opf & REQ_PREFLUSH ? REQ_OP_FLUSH : bio_op(bio));
		__entry->sector = sector;
		__entry->sectors = sectors;
		__entry->error = error;
	),
	TP_printk("%d:%d %s %llu + %u error=%d", MAJOR(__entry->dev), MINOR(__entry->dev),
		  dd_show_operation(__entry->op), __entry->sector, __entry->sectors, __entry->error)
);

DEFINE_EVENT(dedup_bio, dedup_request,
	     TP_PROTO(struct dd_base *base, struct bio *bio, u64 sector, u32 sectors, int error),
	     TP_ARGS(base, bio, sector, sectors, error));
DEFINE_EVENT(dedup_bio, dedup_request_end,
	     TP_PROTO(struct dd_base *base, struct bio *bio, u64 sector, u32 sectors, int error),
	     TP_ARGS(base, bio, sector, sectors, error));

TRACE_EVENT(dedup_category,
	TP_PROTO(struct dd_base *base, u32 stream, u64 sector, u16 category, u16 fresh, u16 in_place,
		 u16 duplicates, u16 zero),
	TP_ARGS(base, stream, sector, category, fresh, in_place, duplicates, zero),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, stream)
		__field(u64, sector)
		__field(u16, category)
		__field(u16, fresh)
		__field(u16, in_place)
		__field(u16, duplicate)
		__field(u16, zero)
	),
	TP_fast_assign(
		__entry->dev = disk_devt(dm_disk(base->md));
		__entry->stream = stream;
		__entry->sector = sector;
		__entry->category = category;
		__entry->fresh = fresh;
		__entry->in_place = in_place;
		__entry->duplicate = duplicates;
		__entry->zero = zero;
	),
	TP_printk("%d:%d %llu stream=%u category=%u new=%u in_place=%u duplicate=%u zero=%u",
		  MAJOR(__entry->dev), MINOR(__entry->dev), __entry->sector, __entry->stream,
		  __entry->category, __entry->fresh, __entry->in_place, __entry->duplicate,
		  __entry->zero)
);

DECLARE_EVENT_CLASS(dedup_commits,
	TP_PROTO(struct dd_base *base, unsigned int requests, u64 dirty, int error),
	TP_ARGS(base, requests, dirty, error),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, requests)
		__field(u64, dirty)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->dev = disk_devt(dm_disk(base->md));
		__entry->requests = requests;
		__entry->dirty = dirty;
		__entry->error = error;
	),
	TP_printk("%d:%d requests=%u dirty_pages=%llu error=%d", MAJOR(__entry->dev),
		  MINOR(__entry->dev), __entry->requests, __entry->dirty, __entry->error)
);

DEFINE_EVENT(dedup_commits, dedup_commit,
	     TP_PROTO(struct dd_base *base, unsigned int requests, u64 dirty, int error),
	     TP_ARGS(base, requests, dirty, error));
DEFINE_EVENT(dedup_commits, dedup_commit_end,
	     TP_PROTO(struct dd_base *base, unsigned int requests, u64 dirty, int error),
	     TP_ARGS(base, requests, dirty, error));

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH base
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
