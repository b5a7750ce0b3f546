// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/sched.h>

#include "lookup/claim.h"

void dd_claims_init(struct dd_claims *claims)
{
	unsigned int i;

	for (i = 0; i < DD_CLAIM_QUEUES; i++)
		init_waitqueue_head(&claims->queues[i]);
}

static struct hlist_bl_head *bucket_for(struct dd_claims *claims, u64 key)
{
	return &claims->buckets[key % DD_CLAIM_BUCKETS];
}

static struct dd_claim *find(struct hlist_bl_head *bucket, u64 key)
{
	struct hlist_bl_node *node;
	struct dd_claim *claim;

	hlist_bl_for_each_entry(claim, node, bucket, node)
		if (claim->key == key)
			return claim;
	return NULL;
}

bool dd_claim_try(struct dd_claims *claims, struct dd_claim *claim, u64 key)
{
	struct hlist_bl_head *bucket = bucket_for(claims, key);
	bool vacant;

	claim->key = key;
	hlist_bl_lock(bucket);
	vacant = !find(bucket, key);
	if (vacant)
		hlist_bl_add_head(&claim->node, bucket);
	hlist_bl_unlock(bucket);
	return vacant;
}

void dd_claim_take(struct dd_claims *claims, struct dd_claim *claim, u64 key)
{
	wait_event(claims->queues[key % DD_CLAIM_QUEUES], dd_claim_try(claims, claim, key));
}

bool dd_claim_follow(struct dd_claims *claims, struct dd_follower *follower)
{
	struct hlist_bl_head *bucket = bucket_for(claims, follower->key);
	struct dd_claim *claim;

	hlist_bl_lock(bucket);
	claim = find(bucket, follower->key);
	if (claim)
		hlist_add_head(&follower->node, &claim->followers);
	hlist_bl_unlock(bucket);
	return claim;
}

void dd_claim_release(struct dd_claims *claims, struct dd_claim *claim, struct hlist_head *followers)
{
	wait_queue_head_t *queue = &claims->queues[claim->key % DD_CLAIM_QUEUES];
	struct hlist_bl_head *bucket;

	if (hlist_bl_unhashed(&claim->node))
		return;
	bucket = bucket_for(claims, claim->key);
	hlist_bl_lock(bucket);
	hlist_bl_del_init(&claim->node);
	hlist_bl_unlock(bucket);
	while (!hlist_empty(&claim->followers)) {
		struct hlist_node *node = claim->followers.first;

		hlist_del(node);
		hlist_add_head(node, followers);
	}
	if (wq_has_sleeper(queue))
		wake_up_all(queue);
}
