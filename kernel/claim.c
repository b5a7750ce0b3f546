// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/sched.h>

#include "claim.h"

void dd_claims_init(struct dd_claims *claims)
{
	unsigned int i;

	for (i = 0; i < DD_CLAIM_QUEUES; i++)
		init_waitqueue_head(&claims->queues[i]);
}

static bool try_take(struct dd_claims *claims, struct dd_claim *claim)
{
	struct hlist_bl_head *bucket = &claims->buckets[claim->key % DD_CLAIM_BUCKETS];
	struct hlist_bl_node *node;
	struct dd_claim *other;

	hlist_bl_lock(bucket);
	hlist_bl_for_each_entry(other, node, bucket, node)
		if (other->key == claim->key)
			break;
	if (!node)
		hlist_bl_add_head(&claim->node, bucket);
	hlist_bl_unlock(bucket);
	return !node;
}

void dd_claim_take(struct dd_claims *claims, struct dd_claim *claim, u64 key)
{
	claim->key = key;
	wait_event(claims->queues[key % DD_CLAIM_QUEUES], try_take(claims, claim));
}

void dd_claim_release(struct dd_claims *claims, struct dd_claim *claim)
{
	struct hlist_bl_head *bucket = &claims->buckets[claim->key % DD_CLAIM_BUCKETS];
	wait_queue_head_t *queue = &claims->queues[claim->key % DD_CLAIM_QUEUES];

	if (hlist_bl_unhashed(&claim->node))
		return;
	hlist_bl_lock(bucket);
	hlist_bl_del_init(&claim->node);
	hlist_bl_unlock(bucket);
	if (wq_has_sleeper(queue))
		wake_up_all(queue);
}
