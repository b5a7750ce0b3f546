// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/inflight.h"

static struct hlist_bl_head *bucket_of(struct dd_inflight *inflight, u64 block)
{
	return &inflight->buckets[block / DD_WRITE_BLOCKS % DD_INFLIGHT_BUCKETS];
}

void dd_inflight_add(struct dd_inflight *inflight, struct dd_flight *run, dd_physical_t block,
		     unsigned int count)
{
	struct hlist_bl_head *bucket = bucket_of(inflight, block.n);
	unsigned long flags;

	if (run->count) {
		WRITE_ONCE(run->count, run->count + count);
		return;
	}
	run->first = block;
	run->count = count;
	flags = dd_bucket_lock(bucket);
	hlist_bl_add_head(&run->node, bucket);
	dd_bucket_unlock(bucket, flags);
}

void dd_inflight_end(struct dd_inflight *inflight, struct dd_flight *run)
{
	struct hlist_bl_head *bucket = bucket_of(inflight, run->first.n);
	unsigned long flags;

	if (!run->count)
		return;
	flags = dd_bucket_lock(bucket);
	hlist_bl_del(&run->node);
	dd_bucket_unlock(bucket, flags);
	run->count = 0;
}

static bool covers(struct hlist_bl_head *bucket, u64 block)
{
	struct hlist_bl_node *node;
	struct dd_flight *run;
	unsigned long flags;

	flags = dd_bucket_lock(bucket);
	hlist_bl_for_each_entry(run, node, bucket, node)
		if (block - run->first.n < READ_ONCE(run->count))
			break;
	dd_bucket_unlock(bucket, flags);
	return node;
}

bool dd_is_in_flight(struct dd_inflight *inflight, dd_physical_t block)
{
	return covers(bucket_of(inflight, block.n), block.n) ||
	       covers(bucket_of(inflight, block.n - DD_WRITE_BLOCKS), block.n);
}

bool dd_inflight_is_barred(struct dd_inflight *inflight, dd_physical_t first, unsigned int count)
{
	const u64 barred = smp_load_acquire(&inflight->barred); /* see dd_inflight_lift_bar() */

	return barred && first.n < barred + DD_COMPARE_BLOCKS && barred < first.n + count;
}

void dd_inflight_await(struct dd_inflight *inflight, dd_physical_t first, unsigned int count)
{
	wait_event(inflight->lifted, !dd_inflight_is_barred(inflight, first, count));
}

void dd_inflight_lift_bar(struct dd_inflight *inflight)
{
	smp_store_release(&inflight->barred, 0); /* after all that the scrub did to them */
	wake_up_all(&inflight->lifted);
}
