/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A draft is the private copy of one block of a write, and what is to become of it. */
#ifndef DD_DRAFT_H
#define DD_DRAFT_H

#include "base/buffer.h"
#include "base/inflight.h"
#include "lookup/claim.h"

enum dd_fate {
	DD_FATE_OPEN,		/* not decided yet */
	DD_FATE_ZERO,
	DD_FATE_KEPT,		/* the entry already points to this content */
	DD_FATE_LINKED,		/* to its candidate */
	DD_FATE_REPEAT,		/* of its leader, in the same request */
	DD_FATE_IN_PLACE,
	DD_FATE_NEW,
};

struct dd_draft {
	struct dd_buffer buffer;	/* first; listed in logical order */
	dd_logical_t logical;
	dd_entry_t old;			/* its map entry before the write */
	dd_entry_t new;			/* and after */
	dd_physical_t candidate;	/* a plain or packed block that seems to have its content, if any */
	enum dd_fate fate;
	bool protect;
	bool by_hint;			/* the candidate, if any, is not from the index */
	bool is_recent;			/* it is, and was written or compared within the hour */
	bool proven;			/* and the digests show that the two are equal */
	bool chosen;			/* the policy wants it shared */
	bool unproven;			/* the target has to be compared */
	bool compared;			/* and has been found equal */
	bool has_reference;		/* to the target, not yet passed to the map */
	bool has_repeats;
	bool uncounted;			/* its old block could not take their references */
	struct dd_draft *leader;
	struct dd_claim claim;
	struct dd_flight flight;	/* the run that starts here */
};

#define dd_for_each_draft(draft, req) list_for_each_entry(draft, &(req)->buffers, buffer.node)

/* The block that it had, and the one that it is to have. Each is for a draft that has one. */
static inline dd_physical_t dd_draft_old(const struct dd_draft *draft)
{
	return dd_entry_block(draft->old);
}

static inline dd_physical_t dd_draft_target(const struct dd_draft *draft)
{
	return dd_entry_block(draft->new);
}

static inline void dd_draft_keep(struct dd_draft *draft)
{
	draft->fate = DD_FATE_KEPT;
	draft->new = draft->old;
}

static inline struct dd_draft *dd_next_draft(struct dd_draft *draft)
{
	return list_next_entry(draft, buffer.node);
}

static inline bool dd_draft_is_written(const struct dd_draft *draft)
{
	return draft->fate == DD_FATE_IN_PLACE || draft->fate == DD_FATE_NEW;
}

static inline bool dd_draft_changes_entry(const struct dd_draft *draft)
{
	return !dd_entry_same(draft->new, draft->old) || draft->has_reference;
}

#endif
