// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Checks and renews stored fingerprints. What is read here belongs with what is stored only while
 * every write is kept off the block: by a shared range lock on an entry that points to it, or by a
 * bar on the physical block.
 */
#include "volume.h"

struct inspection {
	struct dd_volume *vol;
	struct dd_lock lock;
	struct dd_cursor cursor;
	/* old: where it is. fate OPEN: to be read. candidate: what is stored, a hint if by_hint */
	struct list_head blocks;
	bool by_address;	/* it is known whether a block is protected */
};

static struct inspection *begin(struct dd_volume *vol, bool by_address)
{
	struct inspection *job = kzalloc(sizeof(*job), GFP_NOIO);

	if (!job)
		return NULL;
	job->vol = vol;
	job->by_address = by_address;
	INIT_LIST_HEAD(&job->blocks);
	dd_commit_throttle(vol);
	return job;
}

static void fetch_fingerprint(struct inspection *job, struct dd_block *block)
{
	bool trusted;

	block->candidate = dd_fingerprint_read(job->vol, &job->cursor, block->old, &trusted);
	block->by_hint = !trusted || !block->candidate;
}

static int look_up(struct inspection *job, u64 logical, bool verify)
{
	struct dd_volume *vol = job->vol;
	struct dd_page *leaf = dd_map_find(vol, logical);
	struct dd_block *block;

	if (IS_ERR(leaf))
		return PTR_ERR(leaf);
	list_for_each_entry(block, &job->blocks, node) {
		block->logical = logical++;
		block->old = dd_map_entry(leaf, block->logical);
		block->protect = dd_span_at(vol, block->logical).protect;
		if (dd_entry_has_block(block->old))
			fetch_fingerprint(job, block);
		if (!dd_entry_has_block(block->old) ||
		    (!verify && (!block->by_hint || dd_damage_of(&vol->damage, block->old))))
			dd_block_keep(block);
	}
	dd_page_put(vol, leaf);
	return 0;
}

/* Hashes each block that can be read, and returns how many it tried. */
static int read_and_hash(struct dd_volume *vol, struct list_head *blocks)
{
	struct dd_block *block;
	struct dd_batch batch;
	int count = 0;

	dd_batch_init(&batch, vol, vol->data, REQ_OP_READ);
	list_for_each_entry(block, blocks, node) {
		if (block->fate != DD_FATE_OPEN)
			continue;
		dd_batch_add(&batch, block->old, block->data, DD_COMPARE_BLOCKS);
		count++;
	}
	if (!dd_batch_wait(&batch))
		dd_blocks_hash(vol, blocks, count, true);
	else
		list_for_each_entry(block, blocks, node)
			if (block->fate == DD_FATE_OPEN &&
			    !dd_device_block(vol->data, REQ_OP_READ, block->old, block->data))
				dd_block_hash(vol, block);
	return count;
}

/* For a block that has been read. One that is known to differ stays so until it matches. */
static void judge(struct dd_volume *vol, const struct dd_block *block, struct dd_inspected *result)
{
	const bool matches = block->hashed && block->candidate &&
			     dd_block_matches(block, block->candidate);

	if (matches)
		result->flaw = DD_FLAW_NONE;
	else if (dd_damage_of(&vol->damage, block->old) == DD_FLAW_DIFFERS)
		result->flaw = DD_FLAW_DIFFERS;
	else if (!block->hashed)
		result->flaw = DD_FLAW_UNREADABLE;
	else
		result->flaw = block->by_hint ? DD_FLAW_NONE : DD_FLAW_DIFFERS;
	result->checked = matches || result->flaw;
	result->unrecorded = !dd_damage_set(vol, block->old, result->flaw);
}

/* A sound block's fingerprint may be missing, or still private although its range no longer is. */
static void renew(struct inspection *job, const struct dd_block *block, struct dd_inspected *result)
{
	struct dd_volume *vol = job->vol;

	if (!job->by_address && READ_ONCE(vol->ranges.any_protected))
		return;
	result->fingerprint = !job->by_address && result->checked ? block->candidate :
								     dd_block_fingerprint(block);
	if (!block->by_hint && block->candidate == result->fingerprint)
		return;
	if (dd_is_writable(vol))
		dd_fingerprint_renew(vol, &job->cursor, block->old, result->fingerprint);
	if (!block->by_hint)
		dd_changes_note(vol, block->logical, block->logical + 1);
}

int dd_inspect(struct dd_volume *vol, u64 first, unsigned int count, bool verify,
	       dd_report_fn *report, void *context)
{
	struct inspection *job = begin(vol, true);
	struct dd_block *block;
	unsigned int cohort;
	int result;

	if (!job)
		return -ENOMEM;
	dd_lock_prepare(&job->lock, first, first + count, false);
	dd_lock_wait(&vol->locks, &job->lock);
	dd_blocks_get(&vol->compare_pool, count, &job->blocks);
	cohort = dd_cohort_enter(vol);

	result = look_up(job, first, verify) ?: read_and_hash(vol, &job->blocks);
	list_for_each_entry(block, &job->blocks, node) {
		struct dd_inspected found = { block->logical, block->old, block->candidate, block->protect };

		if (result < 0 || !dd_entry_has_block(block->old))
			continue;
		if (block->fate == DD_FATE_OPEN)
			judge(vol, block, &found);
		else
			found.flaw = dd_damage_of(&vol->damage, block->old);
		if (block->fate == DD_FATE_OPEN && !found.flaw)
			renew(job, block, &found);
		report(&found, context);
	}
	dd_count(vol, DD_STAT_BLOCKS_HASHED, max(result, 0));

	dd_cursor_release(vol, &job->cursor);
	dd_cohort_leave(vol, cohort);
	dd_blocks_put(&vol->compare_pool, &job->blocks);
	dd_lock_release(&vol->locks, &job->lock);
	kfree(job);
	return result;
}

/* The bar keeps writes off a block, but it may be freed, and then discarded below. */
static bool is_freed(struct inspection *job, u64 block)
{
	if (dd_ref_read(job->vol, &job->cursor, block))
		return false;
	dd_damage_set(job->vol, block, DD_FLAW_NONE);
	return true;
}

static int inspect_barred(struct inspection *job, u64 first, u64 wanted, dd_report_fn *report,
			  void *context)
{
	struct dd_volume *vol = job->vol;
	struct dd_block *block;
	u64 physical = first;
	int read;

	list_for_each_entry(block, &job->blocks, node) {
		block->old = physical++;
		if (wanted & BIT_ULL(block->old - first))
			fetch_fingerprint(job, block);
		else
			dd_block_keep(block);
	}
	read = read_and_hash(vol, &job->blocks);
	dd_count(vol, DD_STAT_BLOCKS_HASHED, read);

	list_for_each_entry(block, &job->blocks, node) {
		struct dd_inspected found = { .physical = block->old };

		if (is_freed(job, block->old) || block->fate != DD_FATE_OPEN)
			continue;
		judge(vol, block, &found);
		/* Again, since a drop that came before the verdict has left it on record. */
		if (found.flaw && is_freed(job, block->old))
			continue;
		if (!found.flaw)
			renew(job, block, &found);
		report(&found, context);
	}
	return read;
}

int dd_inspect_physical(struct dd_volume *vol, u64 first, u64 wanted, dd_report_fn *report,
			void *context)
{
	struct inspection *job = begin(vol, false);
	unsigned int cohort;
	u64 settled;
	int result;

	if (!job)
		return -ENOMEM;
	dd_blocks_get(&vol->compare_pool, DD_COMPARE_BLOCKS, &job->blocks);
	cohort = dd_cohort_enter(vol);
	result = dd_ref_bar_writes(vol, &job->cursor, first, &settled);
	if (!result) {
		result = inspect_barred(job, first, wanted & settled, report, context);
		dd_inflight_lift_bar(&vol->inflight);
	}
	dd_cursor_release(vol, &job->cursor);
	dd_cohort_leave(vol, cohort);
	dd_blocks_put(&vol->compare_pool, &job->blocks);
	kfree(job);
	return result;
}

int dd_check_stored(struct dd_volume *vol, u64 first, unsigned int count)
{
	const u64 end = first + count;
	struct dd_cursor cursor = {};
	struct dd_block *block;
	int err = 0;

	while (!err && first < end) {
		LIST_HEAD(blocks);

		dd_blocks_get(&vol->compare_pool, min_t(u64, end - first, DD_COMPARE_BLOCKS), &blocks);
		list_for_each_entry(block, &blocks, node)
			block->old = first++;
		read_and_hash(vol, &blocks);
		list_for_each_entry(block, &blocks, node)
			err = err ?: block->hashed ? dd_block_check(vol, &cursor, block, block->old) : -EIO;
		dd_cursor_release(vol, &cursor);
		dd_blocks_put(&vol->compare_pool, &blocks);
	}
	return err;
}
