// SPDX-License-Identifier: GPL-2.0-or-later
#include "io/draft.h"
#include "io/place.h"
#include "meta/alloc.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/fingerprint.h"
#include "meta/map.h"
#include "meta/refcount.h"
#include "meta/schedule.h"

int dd_place_over_old(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		int seized;

		if (draft->fate != DD_FATE_OPEN || !dd_entry_is(draft->old, DD_MAPPED))
			continue;
		seized = dd_ref_seize(req->io->meta, cursor, dd_draft_old(draft), &draft->flight);
		if (seized < 0)
			return seized;
		if (seized) {
			draft->fate = DD_FATE_IN_PLACE;
			draft->new = draft->old;
		}
	}
	return 0;
}

static int allocate_rest(struct dd_request *req, struct dd_cursor *cursor)
{
	unsigned int want = 0;
	struct dd_draft *draft;
	int in_hand = 0;
	dd_physical_t next = {};

	dd_for_each_draft(draft, req)
		want += draft->fate == DD_FATE_OPEN;

	dd_for_each_draft(draft, req) {
		if (draft->fate != DD_FATE_OPEN)
			continue;
		if (!in_hand) {
			if (!cursor->nowait)
				dd_commit_throttle_pages(req->io->meta);
			in_hand = dd_alloc_data(req->io->meta, cursor, draft->logical, want,
						&draft->flight);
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

static int follow_leaders(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		int err;

		if (draft->fate != DD_FATE_REPEAT || draft->has_reference)
			continue;
		draft->new = draft->leader->new;
		err = dd_ref_repeat(req->io->meta, cursor, dd_draft_target(draft));
		if (err)
			return err;
		draft->has_reference = true;
	}
	return 0;
}

static struct dd_page *leaf_to_change(struct dd_meta *meta, struct dd_cursor *cursor,
				      dd_logical_t logical)
{
	if (cursor->nowait)
		return dd_map_peek(meta, logical) ?: ERR_PTR(-EAGAIN);
	return dd_map_find(meta, logical) ?: dd_map_create(meta, cursor, logical);
}

/* Does now whatever publishing could fail at. */
static int prepare_entries(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_meta *meta = req->io->meta;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		struct dd_page *leaf = *dd_leaf_of(req, draft);
		int err = 0;

		if (!dd_draft_changes_entry(draft))
			continue;
		if (dd_entry_is(draft->old, DD_MAPPED))
			err = dd_commit_throttle_drops(meta, cursor->nowait) ?:
			      dd_group_open(meta, cursor, dd_group_of(dd_draft_old(draft)));
		if (err)
			return err;
		leaf = leaf ?: leaf_to_change(meta, cursor, draft->logical);
		if (IS_ERR(leaf))
			return PTR_ERR(leaf);
		*dd_leaf_of(req, draft) = leaf;
	}
	return 0;
}

static int guard_fingerprints(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft;
	bool unsynced = false;

	dd_for_each_draft(draft, req) {
		int result;

		if (draft->fate != DD_FATE_IN_PLACE)
			continue;
		result = dd_fingerprint_guard(req->io->meta, cursor, dd_draft_target(draft),
					      dd_is_cheap(req, draft));
		if (result < 0)
			return result;
		unsynced |= result;
	}
	if (unsynced && cursor->nowait)
		return -EAGAIN;
	if (unsynced)
		dd_commit_wait(req->io->meta);
	return 0;
}

int dd_place(struct dd_request *req, struct dd_cursor *cursor)
{
	int err = req->ops->relocates ? 0 : dd_place_over_old(req, cursor);

	err = err ?: allocate_rest(req, cursor);
	err = err ?: follow_leaders(req, cursor);
	err = err ?: prepare_entries(req, cursor);
	return err ?: guard_fingerprints(req, cursor);
}
