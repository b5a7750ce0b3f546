/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Claims on keys, which a second write follows instead of going on. It waits without a thread. Writes
 * of different owners do not see each other's claims, since nobody is to wait for a stranger.
 *
 * One table has the content that is being written, so that a copy of it is found in the index and not
 * stored again. A write takes all of those claims or none. Nothing here sleeps.
 */
#ifndef DD_CLAIM_H
#define DD_CLAIM_H

#include "base/inflight.h"

#define DD_CLAIM_BUCKETS 4096

/* One for each write. */
struct dd_party {
	unsigned long owner;
	struct hlist_node following;
	u64 wanted;			/* the key that it follows */
};

/* Start from zeros. */
struct dd_claim {
	struct hlist_bl_node node;
	struct hlist_head followers;
	const struct dd_party *party;
	u64 key;
};

struct dd_claims {
	struct hlist_bl_head buckets[DD_CLAIM_BUCKETS];
};

/* Returns @claim if it has taken the key, the party's own claim on it, or NULL if another has one. */
struct dd_claim *dd_claim_try(struct dd_claims *claims, struct dd_claim *claim,
			      const struct dd_party *party, u64 key);
/* Whether anyone might have claimed the key. */
bool dd_claim_may_exist(struct dd_claims *claims, u64 key);
/* Returns false if nobody holds the wanted key any more. */
bool dd_claim_follow(struct dd_claims *claims, struct dd_party *party);
/* For a claim that is held. Passes on the parties that follow it. */
void dd_claim_release(struct dd_claims *claims, struct dd_claim *claim, struct hlist_head *followers);

static inline bool dd_claim_is_held(const struct dd_claim *claim)
{
	return claim->party;
}

static inline bool dd_claim_is_followed(const struct dd_claim *claim)
{
	return !hlist_empty(&claim->followers);
}

#endif
