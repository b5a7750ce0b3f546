// SPDX-License-Identifier: GPL-2.0-or-later
#include "io/place.h"
#include "meta/alloc.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/fingerprint.h"
#include "meta/map.h"
#include "meta/refcount.h"
#include "meta/schedule.h"
#include "request/draft.h"

static bool may_overwrite(const struct dd_draft *draft)
{
	return draft->fate == DD_FATE_OPEN && dd_entry_is(draft->old, DD_MAPPED) && !draft->uncounted;
}

/* How many drafts from this one on may be written over consecutive blocks. */
static unsigned int run_over_old(struct dd_request *req, struct dd_draft *draft)
{
	const unsigned int most = min(dd_piece_rest(req, draft->logical), DD_COMPARE_BLOCKS);
	const dd_entry_t first = draft->old;
	unsigned int count = 1;

	while (count < most && may_overwrite(draft = dd_next_draft(draft)) &&
	       dd_entry_same(draft->old, dd_entry_after(first, count)))
		count++;
	return count;
}

/* An overwrite needs no count, but its repeats do. */
static int look_at_counts(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		int count;

		if (!draft->has_repeats || !may_overwrite(draft))
			continue;
		count = dd_ref_read(req->io->meta, cursor, dd_draft_old(draft));
		if (count < 0)
			return count;
		draft->uncounted = !count;
	}
	return 0;
}

int dd_place_over_old(struct dd_request *req, struct dd_cursor *cursor)
{
	unsigned int in_run = 0;
	struct dd_draft *draft;
	int seized = 0;

	dd_for_each_draft(draft, req) {
		if (!may_overwrite(draft))
			continue;
		in_run = in_run ?: run_over_old(req, draft);
		seized = seized ?: dd_ref_seize(req->io->meta, cursor, dd_draft_old(draft), in_run,
						&draft->flight);
		if (seized < 0)
			return seized;
		in_run--;
		if (seized) {
			draft->fate = DD_FATE_IN_PLACE;
			draft->new = draft->old;
			seized--;
		}
	}
	return 0;
}

static int take_blocks(struct dd_request *req, struct dd_cursor *cursor, struct dd_draft *draft,
		       unsigned int want)
{
	if (req->ops->relocates && req->goal.n)
		return dd_alloc_at(req->io->meta, cursor, &req->goal, want, &draft->flight);
	return dd_alloc_data(req->io->meta, cursor, draft->logical, want, &draft->flight);
}

static int allocate_rest(struct dd_request *req, struct dd_cursor *cursor)
{
	unsigned int want = 0;
	struct dd_draft *draft;
	int in_hand = 0;
	dd_physical_t next = {};

	dd_for_each_draft(draft, req)
		want += draft->fate == DD_FATE_OPEN;
	if (!want)
		return 0;

	dd_for_each_draft(draft, req) {
		if (draft->fate != DD_FATE_OPEN)
			continue;
		if (!in_hand) {
			in_hand = dd_commit_make_room(req->io->meta, cursor) ?:
				  take_blocks(req, cursor, draft, want);
			if (in_hand < 0)
				return in_hand;
			next = draft->flight.first;
		}
		draft->fate = DD_FATE_NEW;
		draft->new = dd_entry_for(next);
		next.n++;
		draft->has_reference = true;
		in_hand--;
		want--;
	}
	return 0;
}

static int follow_leader(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_draft *draft)
{
	int err;

	draft->new = draft->leader->new;
	err = dd_ref_repeat(meta, cursor, dd_draft_target(draft));
	draft->has_reference = !err;
	return err;
}

static int hold_leaf(struct dd_meta *meta, struct dd_cursor *cursor, dd_logical_t logical,
		     struct dd_page **leaf)
{
	struct dd_page *page = *leaf;
	int err = dd_commit_make_room(meta, cursor) ?: dd_cache_afford_hold(meta, cursor->nowait);

	if (err || page)
		return err;
	if (cursor->nowait)
		page = dd_map_peek(meta, logical) ?: ERR_PTR(-EAGAIN);
	else
		page = dd_map_find(meta, logical) ?: dd_map_create(meta, cursor, logical);
	if (!IS_ERR(page))
		*leaf = page;
	return PTR_ERR_OR_ZERO(page);
}

/* Does now whatever publishing could fail at, and counts the fates. */
static int prepare_entries(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_meta *meta = req->io->meta;
	const u64 fence = READ_ONCE(req->io->fence);
	struct dd_page **held = NULL;
	struct dd_draft *draft;
	int err = 0;

	memset(req->fates, 0, sizeof(req->fates));
	req->redirected = 0;
	dd_for_each_draft(draft, req) {
		req->fates[draft->fate]++;
		if (draft->fate == DD_FATE_REPEAT && !draft->has_reference)
			err = follow_leader(meta, cursor, draft);
		if (err)
			return err;
		if (!dd_draft_changes_entry(draft))
			continue;
		if (fence && draft->logical.n >= fence)
			return -EIO;
		if (dd_entry_refers(draft->old)) {
			req->redirected += draft->fate == DD_FATE_NEW;
			err = dd_commit_throttle_drops(meta, cursor->nowait) ?:
			      dd_group_open(meta, cursor, dd_group_of(dd_home_of(dd_draft_old(draft))));
		}
		if (!err && held != dd_leaf_of(req, draft)) {
			held = dd_leaf_of(req, draft);
			err = hold_leaf(meta, cursor, draft->logical, held);
		}
		if (err)
			return err;
	}
	req->changes_map = held;
	return 0;
}

static int guard_fingerprints(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft;
	bool unsynced = false;

	dd_for_each_draft(draft, req) {
		int result;

		/* A run that was seized together lies in one page of fingerprints. */
		if (draft->fate != DD_FATE_IN_PLACE || (!draft->flight.count && !draft->protect))
			continue;
		result = dd_fingerprint_guard(req->io->meta, cursor, dd_draft_target(draft),
					      dd_is_cheap(req, draft));
		if (result < 0)
			return result;
		unsynced |= result;
	}
	if (unsynced && cursor->nowait)
		return -EAGAIN;
	return unsynced ? dd_marks_wait(req->io->meta) : 0;
}

/*
 * Whether new space for all of it would take fewer requests than overwriting what can be, and leave
 * no more seams for reads. It has two, at its ends, where two pieces in place may have only one.
 */
static bool is_better_gathered(struct dd_request *req)
{
	unsigned int pieces = 0, in_place = 0, new = 0;
	struct dd_draft *draft;
	dd_physical_t next;
	u64 previous = 0;

	if (!dd_alloc_forecast(req->io->meta, dd_piece_first(req), &next))
		return false;
	dd_for_each_draft(draft, req) {
		u64 block;

		if (draft->fate == DD_FATE_IN_PLACE) {
			block = dd_draft_old(draft).n;
			in_place++;
		} else if (draft->fate == DD_FATE_OPEN) {
			block = next.n + new++;
		} else {
			continue;
		}
		pieces += block != previous + 1;
		previous = block;
	}
	return in_place && pieces > (new ? 1 : 2);
}

static void gather(struct dd_request *req)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		if (draft->fate != DD_FATE_IN_PLACE)
			continue;
		dd_inflight_end(&req->io->meta->inflight, &draft->flight);
		draft->flight = (struct dd_flight){};
		draft->fate = DD_FATE_OPEN;
		req->gathered++;
	}
}

/* It decides once, since the steps that follow rely on the blocks, and a retry resumes those. */
static int overwrite_or_gather(struct dd_request *req, struct dd_cursor *cursor)
{
	const int err = (req->sighting.hits ? look_at_counts(req, cursor) : 0) ?:
			dd_place_over_old(req, cursor);

	if (err || !req->may_gather)
		return err;
	req->may_gather = false;
	if (dd_seeks(req->io->base) && req->bio && !req->reclaimed && dd_piece_blocks(req) > 1 &&
	    is_better_gathered(req))
		gather(req);
	return 0;
}

int dd_place(struct dd_request *req, struct dd_cursor *cursor)
{
	int err = req->ops->relocates || req->gathered ? 0 : overwrite_or_gather(req, cursor);

	err = err ?: allocate_rest(req, cursor);
	err = err ?: prepare_entries(req, cursor);
	return err ?: req->fates[DD_FATE_IN_PLACE] ? guard_fingerprints(req, cursor) : 0;
}
