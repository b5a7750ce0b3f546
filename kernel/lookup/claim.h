/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Claims on content that is being written. A second writer of the same content waits for the
 * first and then finds it in the index, instead of storing another copy. A request takes its
 * claims in the order of their digests, after its range lock and its buffers.
 *
 * A short write takes all of its claims or none, and waits without a thread, as a follower.
 */
#ifndef DD_CLAIM_H
#define DD_CLAIM_H

#include <linux/list_bl.h>
#include <linux/wait.h>

#define DD_CLAIM_BUCKETS	1024
#define DD_CLAIM_QUEUES		32

struct dd_claim {
	struct hlist_bl_node node;
	struct hlist_head followers;
	u64 key;
};

struct dd_follower {
	struct hlist_node node;
	u64 key;
};

struct dd_claims {
	struct hlist_bl_head buckets[DD_CLAIM_BUCKETS];
	wait_queue_head_t queues[DD_CLAIM_QUEUES];
};

void dd_claims_init(struct dd_claims *claims);
void dd_claim_take(struct dd_claims *claims, struct dd_claim *claim, u64 key);
bool dd_claim_try(struct dd_claims *claims, struct dd_claim *claim, u64 key);
/* Returns false if nobody holds that key any more. */
bool dd_claim_follow(struct dd_claims *claims, struct dd_follower *follower);
/* Passes on its followers. Does nothing if the claim, which started as zeros, is not held. */
void dd_claim_release(struct dd_claims *claims, struct dd_claim *claim, struct hlist_head *followers);

static inline bool dd_claim_is_followed(const struct dd_claim *claim)
{
	return !hlist_empty(&claim->followers);
}

#endif
