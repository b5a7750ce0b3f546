// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/hash.h"
#include "base/inflight.h"
#include "base/mode.h"
#include "io/draft.h"
#include "io/proof.h"
#include "io/publish.h"
#include "lookup/claim.h"
#include "lookup/index.h"
#include "lookup/readcache.h"
#include "lookup/stream.h"
#include "meta/cache.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/map.h"

/* After a failed write the content is unknown, and so is the fingerprint. */
static int record_fingerprints(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_meta *meta = req->io->meta;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		u64 fingerprint = 0;

		if (!dd_draft_is_written(draft))
			continue;
		if (!req->batch.status) {
			fingerprint = dd_buffer_fingerprint(&draft->buffer, draft->protect);
			/* First: a block on record keeps its old fingerprint if this one lapses. */
			dd_damage_set(meta, dd_draft_target(draft), DD_FLAW_NONE);
		}
		if (dd_fingerprint_record(meta, cursor, dd_draft_target(draft), fingerprint,
					  dd_is_cheap(req, draft)))
			return dd_stop_writing(meta->base, "a directory page cannot be read");
	}
	return 0;
}

static void remember(struct dd_request *req, struct dd_draft *draft)
{
	struct dd_io *io = req->io;

	dd_index_add(&io->lookup->index, dd_draft_target(draft), draft->buffer.digest,
		     dd_stream_list(io->lookup, req->stream));
	if (dd_claim_is_followed(&draft->claim) &&
	    dd_setting(io->base, DD_SET_VERIFY) == DD_VERIFY_ALWAYS)
		dd_read_cache_offer(io->lookup, dd_draft_target(draft), draft->buffer.data);
}

static int publish_entries(struct dd_request *req)
{
	struct dd_io *io = req->io;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		/* Before the entry, which passes on the reference that keeps the block ours. */
		if (req->bio && draft->buffer.hashed && !draft->protect && dd_draft_is_written(draft))
			remember(req, draft);
		if (!dd_draft_changes_entry(draft))
			continue;
		if (dd_map_publish(io->meta, *dd_leaf_of(req, draft), draft->logical, draft->new))
			return -EIO;
		draft->has_reference = false;
	}
	return 0;
}

blk_status_t dd_publish(struct dd_request *req, struct dd_cursor *cursor)
{
	const blk_status_t status = req->batch.status;

	if (!dd_is_writable(req->io->base) || record_fingerprints(req, cursor) ||
	    (!status && publish_entries(req)))
		return BLK_STS_IOERR;
	if (!status)
		req->ops->published(req);
	return status;
}

bool dd_publish_may_wait(struct dd_request *req)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req)
		if (dd_draft_changes_entry(draft) && dd_entry_is(draft->old, DD_MAPPED))
			return true;
	return false;
}

void dd_release(struct dd_request *req, struct dd_cursor *cursor, struct hlist_head *followers)
{
	struct dd_io *io = req->io;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		dd_draft_unreference(io, cursor, draft);
		dd_claim_release(&io->lookup->claims, &draft->claim, followers);
	}
	/* Only now: a new block that was never written is free again. */
	dd_for_each_draft(draft, req)
		dd_inflight_end(&io->meta->inflight, &draft->flight);
	dd_cursor_release(io->meta, cursor);
	dd_map_put(io->meta, req->leaves[0]);
	dd_map_put(io->meta, req->leaves[1]);
	dd_cohort_leave(io->meta, req->cohort);
	dd_pool_put(&io->write_pool, &req->buffers);
}
