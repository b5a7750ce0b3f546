// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hash.h>

#include "lookup/claim.h"

static struct hlist_bl_head *bucket_for(struct dd_claims *claims, u64 key)
{
	return &claims->buckets[hash_64(key, ilog2(DD_CLAIM_BUCKETS))];
}

static struct dd_claim *find_claim(struct hlist_bl_head *bucket, u64 key, unsigned long owner)
{
	struct hlist_bl_node *node;
	struct dd_claim *claim;

	hlist_bl_for_each_entry(claim, node, bucket, node)
		if (claim->key == key && claim->party->owner == owner)
			return claim;
	return NULL;
}

struct dd_claim *dd_claim_try(struct dd_claims *claims, struct dd_claim *claim,
			      const struct dd_party *party, u64 key)
{
	struct hlist_bl_head *bucket = bucket_for(claims, key);
	const unsigned long flags = dd_bucket_lock(bucket);
	struct dd_claim *found = find_claim(bucket, key, party->owner);

	if (!found) {
		claim->key = key;
		claim->party = party;
		hlist_bl_add_head(&claim->node, bucket);
		found = claim;
	} else if (found->party != party) {
		found = NULL;
	}
	dd_bucket_unlock(bucket, flags);
	return found;
}

bool dd_claim_may_exist(struct dd_claims *claims, u64 key)
{
	return !hlist_bl_empty(bucket_for(claims, key));
}

bool dd_claim_follow(struct dd_claims *claims, struct dd_party *party)
{
	struct hlist_bl_head *bucket = bucket_for(claims, party->wanted);
	const unsigned long flags = dd_bucket_lock(bucket);
	struct dd_claim *claim = find_claim(bucket, party->wanted, party->owner);

	if (claim)
		hlist_add_head(&party->following, &claim->followers);
	dd_bucket_unlock(bucket, flags);
	return claim;
}

void dd_claim_release(struct dd_claims *claims, struct dd_claim *claim, struct hlist_head *followers)
{
	struct hlist_bl_head *bucket = bucket_for(claims, claim->key);
	const unsigned long flags = dd_bucket_lock(bucket);

	hlist_bl_del(&claim->node);
	dd_bucket_unlock(bucket, flags);
	claim->party = NULL;
	while (!hlist_empty(&claim->followers)) {
		struct hlist_node *node = claim->followers.first;

		hlist_del(node);
		hlist_add_head(node, followers);
	}
}
