// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"

static struct hlist_bl_head *bucket_of(struct dd_writings *writings, u64 block)
{
	return &writings->buckets[block / DD_WRITE_BLOCKS % DD_WRITING_BUCKETS];
}

void dd_writing_add(struct dd_writings *writings, struct dd_writing *run, u64 block,
		    unsigned int count)
{
	struct hlist_bl_head *bucket = bucket_of(writings, block);

	if (run->count) {
		WRITE_ONCE(run->count, run->count + count);
		return;
	}
	run->first = block;
	run->count = count;
	hlist_bl_lock(bucket);
	hlist_bl_add_head(&run->node, bucket);
	hlist_bl_unlock(bucket);
}

void dd_writing_end(struct dd_writings *writings, struct dd_writing *run)
{
	struct hlist_bl_head *bucket = bucket_of(writings, run->first);

	if (!run->count)
		return;
	hlist_bl_lock(bucket);
	hlist_bl_del(&run->node);
	hlist_bl_unlock(bucket);
	run->count = 0;
}

static bool covers(struct hlist_bl_head *bucket, u64 block)
{
	struct hlist_bl_node *node;
	struct dd_writing *run;

	hlist_bl_lock(bucket);
	hlist_bl_for_each_entry(run, node, bucket, node)
		if (block - run->first < READ_ONCE(run->count))
			break;
	hlist_bl_unlock(bucket);
	return node;
}

bool dd_is_being_written(struct dd_writings *writings, u64 block)
{
	return covers(bucket_of(writings, block), block) ||
	       covers(bucket_of(writings, block - DD_WRITE_BLOCKS), block);
}

bool dd_writing_is_barred(struct dd_writings *writings, u64 first, unsigned int count)
{
	const u64 barred = smp_load_acquire(&writings->barred); /* see dd_writing_lift_bar() */

	return barred && first < barred + DD_COMPARE_BLOCKS && barred < first + count;
}

void dd_writing_await(struct dd_writings *writings, u64 first, unsigned int count)
{
	wait_event(writings->lifted, !dd_writing_is_barred(writings, first, count));
}

void dd_writing_lift_bar(struct dd_writings *writings)
{
	smp_store_release(&writings->barred, 0); /* after all that the scrub did to them */
	wake_up_all(&writings->lifted);
}
