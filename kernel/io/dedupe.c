// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/hash.h"
#include "base/mode.h"
#include "io/dedupe.h"
#include "io/proof.h"
#include "lookup/claim.h"
#include "lookup/index.h"
#include "lookup/sample.h"
#include "lookup/sketches.h"
#include "lookup/stream.h"
#include "lookup/swap.h"
#include "meta/damage.h"
#include "request/draft.h"

/* Fingerprint pages, and headers of packs, that one write may wait for. */
#define MAX_FETCHES	8
#define MAX_HEADERS	16

static bool may_share(const struct dd_draft *draft)
{
	return draft->fate == DD_FATE_OPEN && draft->buffer.hashed && !draft->protect;
}

/* Releases a draft's claim, if it has one, and queues those who followed it. */
static void unclaim(struct dd_io *io, struct dd_draft *draft)
{
	HLIST_HEAD(followers);

	if (!dd_claim_is_held(&draft->claim))
		return;
	dd_claim_release(&io->lookup->claims, &draft->claim, &followers);
	dd_wake_parties(&followers);
}

/*
 * The first draft with each key claims it, and leads those of the others that equal it. Returns how
 * many may be shared, or -EINPROGRESS with no claim.
 */
static int claim_all_or_none(struct dd_request *req)
{
	struct dd_claims *claims = &req->io->lookup->claims;
	struct dd_draft *draft, *first;
	int count = 0;

	dd_for_each_draft(draft, req) {
		const u64 key = dd_digest_key(draft->buffer.digest);
		struct dd_claim *claim;

		if (!may_share(draft))
			continue;
		count++;
		claim = dd_claim_try(claims, &draft->claim, &req->party, key);
		if (claim == &draft->claim)
			continue;
		if (!claim) {
			req->party.wanted = key;
			req->followed = claims;
			count = -EINPROGRESS;
			break;
		}
		first = container_of(claim, struct dd_draft, claim);
		if (dd_blocks_are_equal(draft->buffer.data, first->buffer.data)) {
			draft->leader = first;
			first->has_repeats = true;
		}
	}
	if (count < 0)
		dd_for_each_draft(draft, req)
			unclaim(req->io, draft);
	return count;
}

/* One in the tail would never leave it, if its content is written often. */
static dd_physical_t if_shareable(struct dd_io *io, dd_physical_t block)
{
	if (block.n && (dd_damage_of(&io->meta->damage, dd_home_of(block)) || dd_is_in_tail(io->meta, block)))
		return dd_physical(0);
	return block;
}

static void want_hint(struct dd_request *req, struct dd_draft *draft)
{
	draft->by_hint = true;
	req->may_have_hints |= dd_sample_knows(req->io->lookup,
					       dd_fingerprint_of(draft->buffer.digest));
}

static void ask_ghosts(struct dd_request *req, struct dd_draft *draft, unsigned int list)
{
	struct dd_io *io = req->io;
	u64 page;
	const unsigned int ghosts = dd_index_ghost_hit(io->lookup,
						       dd_fingerprint_of(draft->buffer.digest), &page);

	if (!ghosts)
		return;
	dd_count(io->base, DD_STAT_INDEX_GHOST_HITS, ghosts);
	dd_count(io->base, DD_STAT_INDEX_GHOST_WORTH,
		 dd_seeks(io->base) ? dd_ghost_worth(ghosts, dd_piece_blocks(req)) : ghosts);
	req->sighting.hits += ghosts;
	dd_swap_ask(io->lookup, page, list);
}

/* A block that the index has no proof for stays claimed. */
static void ask_index(struct dd_request *req, struct dd_draft *draft, unsigned int list)
{
	struct dd_io *io = req->io;
	struct dd_match verdict;

	draft->candidate = if_shareable(io, dd_index_find(&io->lookup->index, draft->buffer.digest, list,
							  &verdict));
	if (!draft->candidate.n) {
		want_hint(req, draft);
		ask_ghosts(req, draft, list);
		return;
	}
	req->sighting.hits++;
	draft->by_hint = verdict.is_hint;
	draft->is_recent = verdict.recent;
	draft->proven = verdict.recent && verdict.equal && draft->buffer.proves;
	if (!draft->by_hint)
		unclaim(io, draft);
}

/* Counts nothing until it has its claims, since it may have to start again. */
static int look_up(struct dd_request *req)
{
	const unsigned int list = dd_stream_list(req->io->lookup, req->stream);
	const int count = claim_all_or_none(req);
	struct dd_draft *draft;

	if (count < 0)
		return count;
	req->stage = count ? DD_STAGE_LOOKED_UP : DD_STAGE_SHARED;
	req->may_have_hints = false;
	dd_for_each_draft(draft, req) {
		if (!may_share(draft))
			continue;
		dd_locality_observe(req->io->lookup, dd_fingerprint_of(draft->buffer.digest),
				    &req->sighting.sample);
		if (!dd_claim_is_held(&draft->claim))
			req->sighting.hits += !!draft->leader;
		else if (req->barred)
			want_hint(req, draft);
		else
			ask_index(req, draft, list);
	}
	if (req->barred)
		dd_count(req->io->base, DD_STAT_BLOCKS_BARRED, count);
	return 0;
}

static void sweep_for_hints(struct dd_request *req, struct dd_cursor *cursor,
			    struct dd_allowance *allowance)
{
	struct dd_io *io = req->io;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		const u64 fingerprint = dd_fingerprint_of(draft->buffer.digest);

		if (!draft->by_hint || draft->candidate.n)
			continue;
		draft->candidate = dd_sample_match(io->lookup, cursor, fingerprint, allowance);
		draft->candidate = if_shareable(io, draft->candidate);
	}
}

static int ask_samples(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_allowance allowance = { MAX_FETCHES, MAX_HEADERS };

	if (!req->may_have_hints)
		return 0;
	if (cursor->nowait)
		return -EAGAIN;
	sweep_for_hints(req, cursor, &allowance);
	/* What a later block fetched may serve an earlier one. */
	allowance.pages = 0;
	if (allowance.has_learnt)
		sweep_for_hints(req, cursor, &allowance);
	return 0;
}

/* Where a block's twin is, or 0. Twins within the request count as lying in logical order. */
static u64 twin_of(const struct dd_draft *draft)
{
	if (!draft->leader)
		return draft->candidate.n;
	return draft->leader->candidate.n ?: DD_MAX_DEVICE_BLOCKS + 1 + draft->leader->logical.n;
}

/* Whether one read would serve both. */
static bool follows(u64 previous, u64 twin)
{
	if (!dd_is_packed(twin) || !dd_is_packed(previous))
		return previous && twin - previous <= 1;
	return dd_pack_head(twin) - dd_pack_head(previous) <= dd_pack_length(previous);
}

static unsigned int describe(struct dd_request *req, u8 *likeness)
{
	struct dd_draft *draft;
	unsigned int count = 0;
	u64 previous = 0;

	dd_for_each_draft(draft, req) {
		const u64 twin = twin_of(draft);

		if (draft->fate == DD_FATE_ZERO) {
			likeness[count++] = DD_LIKE_ZEROS;
			continue;
		}
		if (!twin)
			likeness[count++] = DD_LIKE_NOTHING;
		else
			likeness[count++] = follows(previous, twin) ? DD_LIKE_NEXT : DD_LIKE_FIRST;
		previous = twin;
	}
	return count;
}

static bool needs_comparing(struct dd_io *io, const struct dd_draft *draft)
{
	return !draft->proven || dd_setting(io->base, DD_SET_VERIFY) == DD_VERIFY_ALWAYS;
}

static bool any_needs_comparing(struct dd_request *req)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req)
		if (draft->candidate.n && needs_comparing(req->io, draft))
			return true;
	return false;
}

/* The range lock keeps the old block as it is, and leaving it there fragments nothing. */
static bool is_unchanged(struct dd_io *io, const struct dd_draft *draft)
{
	const struct dd_draft *leader = draft->leader ?: draft;

	return dd_entry_names(draft->old, leader->candidate) && !needs_comparing(io, leader);
}

static int share(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft)
{
	int result;

	if (draft->leader) {
		draft->fate = DD_FATE_REPEAT;
		return 0;
	}
	draft->unproven = needs_comparing(io, draft);
	/* Repeats need the link's look at the count. */
	if (dd_entry_names(draft->old, draft->candidate) && !draft->has_repeats) {
		dd_draft_keep(draft);
		return 0;
	}
	result = dd_draft_link(io, cursor, draft);
	if (result < 0 && cursor->nowait)
		return -EAGAIN;
	/* The block can be stored elsewhere, so a link that fails need not fail the write. */
	return result < 0 && !dd_is_writable(io->base) ? -EIO : 0;
}

/*
 * Blocks that have not changed need no writing. But on a hard disk, leaving out some between others
 * that are written would make two requests of one. A write that is short of space cannot be choosy.
 */
static void choose_unchanged(struct dd_request *req, unsigned int to_write)
{
	const bool stays_whole = dd_seeks(req->io->base) && !req->reclaimed;
	struct dd_draft *draft;
	bool has_begun = false;

	dd_for_each_draft(draft, req) {
		if (draft->chosen || draft->fate == DD_FATE_ZERO)
			continue;
		if (is_unchanged(req->io, draft)) {
			draft->chosen = !(stays_whole && has_begun && to_write);
		} else {
			has_begun = true;
			to_write--;
		}
	}
}

static noinline_for_stack void select_blocks(struct dd_request *req)
{
	struct dd_io *io = req->io;
	const enum dd_policy policy = dd_setting(io->base, DD_SET_POLICY);
	const struct dd_bounds bounds = dd_stream_bounds(io->lookup, req->stream,
							 any_needs_comparing(req));
	u8 likeness[DD_WRITE_BLOCKS];
	unsigned int i, unchanged = 0, to_write = 0;
	struct dd_draft *draft;

	i = describe(req, likeness);
	req->sighting.selection = dd_select(policy, bounds, likeness, i);
	dd_stream_looked_up(io->lookup, req->stream, &req->sighting);

	i = 0;
	dd_for_each_draft(draft, req) {
		draft->chosen = likeness[i++] >= DD_LIKE_FIRST;
		if (draft->chosen || draft->fate == DD_FATE_ZERO)
			continue;
		if (is_unchanged(io, draft))
			unchanged++;
		else
			to_write++;
	}
	if (unchanged && policy == DD_POLICY_SELECT)
		choose_unchanged(req, to_write);
	if (unchanged || to_write)
		dd_for_each_draft(draft, req)
			dd_count(io->base, DD_STAT_BLOCKS_DECLINED, twin_of(draft) && !draft->chosen);
	req->stage = DD_STAGE_SELECTED;
}

static int share_chosen(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		int err = 0;

		if (!draft->chosen || draft->fate != DD_FATE_OPEN)
			continue;
		if (is_unchanged(req->io, draft) && !draft->has_repeats)
			dd_draft_keep(draft);
		else
			err = share(req->io, cursor, draft);
		if (err)
			return err;
	}
	return 0;
}

/* What a comparison bore out, of a block that we hold, is as good as a write of our own. */
static void learn_proofs(struct dd_request *req)
{
	struct dd_io *io = req->io;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		if (draft->unproven && !req->barred && !dd_entry_is(draft->new, DD_PACKED) &&
		    (draft->fate == DD_FATE_LINKED || (draft->fate == DD_FATE_KEPT && !draft->by_hint)))
			dd_index_add(&io->lookup->index, dd_draft_target(draft), draft->buffer.digest,
				     dd_stream_list(io->lookup, req->stream));
		if (!draft->by_hint || draft->fate == DD_FATE_OPEN)
			continue;
		unclaim(io, draft);
		dd_count(io->base, DD_STAT_BLOCKS_HINTED, 1);
	}
}

int dd_choose_duplicates(struct dd_request *req, struct dd_cursor *cursor)
{
	int err = req->stage == DD_STAGE_IN_TURN ? look_up(req) : 0;

	if (!err && req->stage == DD_STAGE_LOOKED_UP) {
		err = ask_samples(req, cursor);
		if (!err && (req->sighting.hits || req->may_have_hints)) {
			select_blocks(req);
		} else if (!err) {
			dd_stream_looked_up(req->io->lookup, req->stream, &req->sighting);
			req->stage = DD_STAGE_SHARED;
		}
	}
	return err ?: req->stage == DD_STAGE_SELECTED ? share_chosen(req, cursor) : 0;
}

int dd_prove_duplicates(struct dd_request *req, struct dd_cursor *cursor)
{
	int err;

	if (req->stage != DD_STAGE_SELECTED)
		return 0;
	err = dd_drafts_prove(req, cursor);
	if (err)
		return err;
	learn_proofs(req);
	req->stage = DD_STAGE_SHARED;
	return 0;
}
