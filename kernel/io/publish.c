// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/hash.h"
#include "base/inflight.h"
#include "base/mode.h"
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
#include "request/draft.h"

/* Fingerprints of consecutive blocks in one page, all known or all unknown. */
struct record {
	dd_physical_t first;
	unsigned int count;
	bool cheap;
	u64 fingerprints[32];
};

static bool takes(const struct record *record, dd_physical_t block, u64 fingerprint, bool cheap)
{
	return block.n == record->first.n + record->count && block.n % ARRAY_SIZE(record->fingerprints) &&
	       cheap == record->cheap && !fingerprint == !record->fingerprints[0];
}

static int send_record(struct dd_meta *meta, struct dd_cursor *cursor, struct record *record)
{
	const unsigned int count = record->count;

	record->count = 0;
	return count ? dd_fingerprints_record(meta, cursor, record->first, record->fingerprints, count,
					      record->cheap) : 0;
}

/* After a failed write the content is not @known, and so neither is the fingerprint. */
static int record_fingerprints(struct dd_request *req, struct dd_cursor *cursor, bool known)
{
	struct dd_meta *meta = req->io->meta;
	struct dd_draft *draft;
	struct record record;
	int err = 0;

	record.count = 0;
	dd_for_each_draft(draft, req) {
		const u64 fingerprint = known ? dd_buffer_fingerprint(&draft->buffer, draft->protect) : 0;
		const bool cheap = dd_is_cheap(req, draft);

		if (!dd_draft_is_written(draft))
			continue;
		if (!record.count || !takes(&record, dd_draft_target(draft), fingerprint, cheap)) {
			err = send_record(meta, cursor, &record);
			if (err)
				break;
			record.first = dd_draft_target(draft);
			record.cheap = cheap;
		}
		record.fingerprints[record.count++] = fingerprint;
	}
	err = err ?: send_record(meta, cursor, &record);
	if (err && err != -EAGAIN)
		return dd_stop_writing(meta->base, "a directory page cannot be read");
	return err;
}

static bool mends_a_block(struct dd_request *req)
{
	struct dd_draft *draft;

	if (!READ_ONCE(req->io->meta->damage.any))
		return false;
	dd_for_each_draft(draft, req)
		if (dd_draft_is_written(draft) &&
		    dd_damage_of(&req->io->meta->damage, dd_draft_target(draft)))
			return true;
	return false;
}

int dd_record_early(struct dd_request *req, struct dd_cursor *cursor)
{
	/* A bad block keeps its fingerprint until it has been mended. */
	req->recorded = !mends_a_block(req);
	return req->recorded ? record_fingerprints(req, cursor, true) : 0;
}

void dd_record_undo(struct dd_request *req, struct dd_cursor *cursor)
{
	if (req->recorded && dd_is_writable(req->io->base))
		record_fingerprints(req, cursor, false);
}

static int record_late(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft;

	if (req->batch.status)
		return record_fingerprints(req, cursor, false);
	if (req->recorded)
		return 0;
	/* First: a block on record keeps its old fingerprint if the new one lapses. */
	dd_for_each_draft(draft, req)
		if (dd_draft_is_written(draft))
			dd_damage_set(req->io->meta, dd_draft_target(draft), DD_FLAW_NONE);
	return record_fingerprints(req, cursor, true);
}

/* A follower is about to compare its copy with this one. */
static bool is_worth_offering(struct dd_request *req, const struct dd_draft *draft)
{
	return dd_claim_is_followed(&draft->claim) &&
	       dd_setting(req->io->base, DD_SET_VERIFY) == DD_VERIFY_ALWAYS;
}

/* Before the entries, which pass on the references that keep the blocks ours. */
static void remember(struct dd_request *req, bool may_sleep)
{
	struct dd_lookup *lookup = req->io->lookup;
	const unsigned int list = dd_stream_list(lookup, req->stream);
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		if (!draft->buffer.hashed || draft->protect || !dd_draft_is_written(draft))
			continue;
		dd_index_add(&lookup->index, dd_draft_target(draft), draft->buffer.digest, list);
		if (may_sleep && is_worth_offering(req, draft))
			dd_read_cache_offer(lookup, dd_draft_target(draft), draft->buffer.data);
	}
}

/* How many drafts from this one on have new entries that are one extent of a leaf. */
static unsigned int extent_from(struct dd_request *req, struct dd_draft *draft)
{
	const unsigned int most = min(dd_piece_rest(req, draft->logical),
				      DD_MAP_SLOTS - dd_map_slot(draft->logical.n, 0));
	const dd_entry_t first = draft->new;
	unsigned int count = 1;

	while (count < most && dd_draft_changes_entry(draft = dd_next_draft(draft)) &&
	       dd_entry_same(draft->new, dd_entry_after(first, count)))
		count++;
	return count;
}

static int publish_entries(struct dd_request *req)
{
	unsigned int published = 0;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		if (!dd_draft_changes_entry(draft))
			continue;
		if (!published) {
			published = extent_from(req, draft);
			if (dd_map_publish(req->io->meta, *dd_leaf_of(req, draft), draft->logical,
					   draft->new, published))
				return -EIO;
		}
		draft->has_reference = false;
		published--;
	}
	return 0;
}

blk_status_t dd_publish(struct dd_request *req, struct dd_cursor *cursor)
{
	const blk_status_t status = req->batch.status;

	if (!dd_is_writable(req->io->base) || record_late(req, cursor))
		return BLK_STS_IOERR;
	if (status)
		return status;
	if (req->bio && !req->barred)
		remember(req, !cursor->nowait);
	if (req->changes_map && publish_entries(req))
		return BLK_STS_IOERR;
	req->ops->published(req);
	return BLK_STS_OK;
}

bool dd_publish_is_atomic(struct dd_request *req)
{
	struct dd_draft *draft;

	if (!dd_is_admitted(&req->ticket) || !dd_is_short(req) || req->changes_map || !req->recorded ||
	    req->batch.status || (req->durable && !req->forced) ||
	    READ_ONCE(req->io->base->refusals.of_data))
		return false;
	dd_for_each_draft(draft, req)
		if (is_worth_offering(req, draft))
			return false;
	return true;
}

bool dd_publish_may_wait(struct dd_request *req)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req)
		if (dd_draft_changes_entry(draft) && dd_entry_refers(draft->old))
			return true;
	return false;
}

void dd_release_leaves(struct dd_request *req)
{
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(req->leaves); i++) {
		if (req->leaves[i])
			dd_map_put(req->io->meta, req->leaves[i]);
		req->leaves[i] = NULL;
	}
}

void dd_release(struct dd_request *req, struct dd_cursor *cursor, struct hlist_head *followers)
{
	struct dd_io *io = req->io;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		if (draft->has_reference)
			dd_draft_unreference(io, cursor, draft);
		if (dd_claim_is_held(&draft->claim))
			dd_claim_release(&io->lookup->claims, &draft->claim, followers);
	}
	/* Only now: a new block that was never written is free again. */
	dd_for_each_draft(draft, req)
		if (draft->flight.count)
			dd_inflight_end(&io->meta->inflight, &draft->flight);
	dd_cursor_release(io->meta, cursor);
	dd_release_leaves(req);
	dd_cohort_leave(req->cohort);
	if (dd_is_admitted(&req->ticket))
		dd_pool_return(&io->write_pool, dd_piece_blocks(req), &req->buffers);
	else
		dd_pool_put(&io->write_pool, &req->buffers);
}
