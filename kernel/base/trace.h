/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Tracepoints. target.c instantiates them. */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM dm_dedup

#if !defined(DD_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define DD_TRACE_H

#include <linux/tracepoint.h>

#include "volume.h"

#define dd_show_operation(op) \
	__print_symbolic(op, { 0, "read" }, { 1, "write" }, { 2, "flush" }, { 3, "discard" }, \
			 { 9, "zero" })

DECLARE_EVENT_CLASS(dedup_bio,
	TP_PROTO(struct dd_request *req, int error),
	TP_ARGS(req, error),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, op)
		__field(u64, sector)
		__field(u32, sectors)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->dev = disk_devt(dm_disk(req->vol->md));
		__entry->op = (__force u32)(req->bio->bi_opf & REQ_PREFLUSH ? REQ_OP_FLUSH :
									      bio_op(req->bio));
		__entry->sector = req->arrived_at;
		__entry->sectors = req->arrived_sectors;
		__entry->error = error;
	),
	TP_printk("%d:%d %s %llu + %u error=%d", MAJOR(__entry->dev), MINOR(__entry->dev),
		  dd_show_operation(__entry->op), __entry->sector, __entry->sectors, __entry->error)
);

DEFINE_EVENT(dedup_bio, dedup_request, TP_PROTO(struct dd_request *req, int error),
	     TP_ARGS(req, error));
DEFINE_EVENT(dedup_bio, dedup_request_end, TP_PROTO(struct dd_request *req, int error),
	     TP_ARGS(req, error));

TRACE_EVENT(dedup_category,
	TP_PROTO(struct dd_request *req, const unsigned int *fates, unsigned int duplicates),
	TP_ARGS(req, fates, duplicates),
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
		__entry->dev = disk_devt(dm_disk(req->vol->md));
		__entry->stream = req->stream;
		__entry->sector = req->sector;
		__entry->category = req->sighting.selection.category;
		__entry->fresh = fates[DD_FATE_NEW];
		__entry->in_place = fates[DD_FATE_IN_PLACE];
		__entry->duplicate = duplicates;
		__entry->zero = fates[DD_FATE_ZERO];
	),
	TP_printk("%d:%d %llu stream=%u category=%u new=%u in_place=%u duplicate=%u zero=%u",
		  MAJOR(__entry->dev), MINOR(__entry->dev), __entry->sector, __entry->stream,
		  __entry->category, __entry->fresh, __entry->in_place, __entry->duplicate,
		  __entry->zero)
);

DECLARE_EVENT_CLASS(dedup_commits,
	TP_PROTO(struct dd_volume *vol, unsigned int requests, int error),
	TP_ARGS(vol, requests, error),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, requests)
		__field(u64, dirty)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->dev = disk_devt(dm_disk(vol->md));
		__entry->requests = requests;
		__entry->dirty = atomic_long_read(&vol->cache.dirty_pages);
		__entry->error = error;
	),
	TP_printk("%d:%d requests=%u dirty_pages=%llu error=%d", MAJOR(__entry->dev),
		  MINOR(__entry->dev), __entry->requests, __entry->dirty, __entry->error)
);

DEFINE_EVENT(dedup_commits, dedup_commit,
	     TP_PROTO(struct dd_volume *vol, unsigned int requests, int error),
	     TP_ARGS(vol, requests, error));
DEFINE_EVENT(dedup_commits, dedup_commit_end,
	     TP_PROTO(struct dd_volume *vol, unsigned int requests, int error),
	     TP_ARGS(vol, requests, error));

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH base
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
