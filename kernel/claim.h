/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Claims on content that is being written. A second writer of the same content waits for the
 * first and then finds it in the index, instead of storing another copy. A request takes its
 * claims in the order of their digests, after its range lock and its buffers.
 */
#ifndef DD_CLAIM_H
#define DD_CLAIM_H

#include <linux/list_bl.h>
#include <linux/wait.h>

#define DD_CLAIM_BUCKETS	1024
#define DD_CLAIM_QUEUES		32

struct dd_claim {
	struct hlist_bl_node node;
	u64 key;
};

struct dd_claims {
	struct hlist_bl_head buckets[DD_CLAIM_BUCKETS];
	wait_queue_head_t queues[DD_CLAIM_QUEUES];
};

void dd_claims_init(struct dd_claims *claims);
void dd_claim_take(struct dd_claims *claims, struct dd_claim *claim, u64 key);
/* Does nothing if the claim, which started as zeros, is not held. */
void dd_claim_release(struct dd_claims *claims, struct dd_claim *claim);

#endif
