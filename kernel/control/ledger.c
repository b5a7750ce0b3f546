// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Pins and holds. Each is an entry of the map, so the commit gives the order that others rely on:
 * a pin is durable only after its data, and a block is freed only after its pin is durably gone.
 *
 * A link to a foreign block must never be on disk without its hold. So while a hold comes or goes,
 * its chunk counts as being written, which bars hints until the commit is over; and the index,
 * the only other way to a link, knows no block that has just a hold.
 */
#include "base/inflight.h"
#include "base/mode.h"
#include "control/ledger.h"
#include "control/membership.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/fingerprint.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/refcount.h"
#include "meta/salvage.h"
#include "meta/schedule.h"
#include "meta/space.h"

struct job {
	struct dd_control *control;
	struct dd_cursor cursor;
	struct dd_page *leaf;
	struct dd_flight bars[DD_LEDGER_CHUNKS];
	struct dd_chunk done[DD_LEDGER_CHUNKS];
};

static dd_logical_t place_in_ledger(dd_physical_t block)
{
	return dd_logical(DD_LEDGER_BASE + block.n);
}

static bool is_entered(struct job *job, dd_physical_t block)
{
	return !dd_entry_is(dd_map_entry(job->leaf, place_in_ledger(block)), DD_HOLE);
}

/* A new entry takes over the caller's reference. */
static int set_entry(struct job *job, dd_physical_t block, bool entered)
{
	const u64 group = dd_group_of(block);
	struct dd_control *control = job->control;
	int err = dd_group_open(control->meta, &job->cursor, group) ?:
		  dd_map_publish(control->meta, job->leaf, place_in_ledger(block),
				 entered ? dd_entry_for(block) : DD_HOLE_ENTRY, 1);

	if (err)
		return err;
	mutex_lock(&job->cursor.directory->lock);
	err = dd_group_account(control->meta, job->cursor.directory, group,
			       (struct dd_delta){ .ledger = entered ? 1 : -1 });
	mutex_unlock(&job->cursor.directory->lock);
	return err ?: 1;
}

/* Each of these returns 1 if the block is then as asked, 0 if not, or an error. */

static int pin(struct job *job, dd_physical_t block)
{
	int linked;

	if (is_entered(job, block))
		return 1;
	linked = dd_ref_link(job->control->meta, &job->cursor, block, NULL);
	if (linked <= 0)
		return linked == -EBUSY ? 0 : linked;
	return set_entry(job, block, true);
}

static int unpin(struct job *job, dd_physical_t block)
{
	return is_entered(job, block) ? set_entry(job, block, false) : 1;
}

static int hold(struct job *job, dd_physical_t block)
{
	struct dd_control *control = job->control;

	if (is_entered(job, block))
		return 1;
	/* What is stored is from an earlier time that the block was in use here. */
	return dd_fingerprints_record(control->meta, &job->cursor, block, &(u64){ 0 }, 1, true) ?:
	       dd_ref_hold(control->meta, &job->cursor, block) ?: set_entry(job, block, true);
}

static int release(struct job *job, dd_physical_t block)
{
	int result;

	if (!is_entered(job, block)) {
		result = dd_ref_read(job->control->meta, &job->cursor, block);
		return result < 0 ? result : !result && !dd_any_counts_spoiled(job->control->meta);
	}
	result = dd_ref_isolate(job->control->meta, &job->cursor, block);
	return result <= 0 ? result : set_entry(job, block, false);
}

static int change_block(struct job *job, enum dd_verb verb, dd_physical_t block)
{
	if (!dd_block_is_usable(&job->control->base->geo, block.n, DD_USE_DATA))
		return verb == DD_MSG_UNPIN || verb == DD_MSG_RELEASE;
	if (verb == DD_MSG_PIN)
		return pin(job, block);
	if (verb == DD_MSG_UNPIN)
		return unpin(job, block);
	return verb == DD_MSG_HOLD ? hold(job, block) : release(job, block);
}

static struct dd_page *get_leaf(struct job *job, enum dd_verb verb, dd_physical_t block)
{
	struct dd_control *control = job->control;
	struct dd_page *leaf = dd_map_find(control->meta, place_in_ledger(block));

	if (leaf || verb == DD_MSG_UNPIN || verb == DD_MSG_RELEASE)
		return leaf;
	/* Writes need map pages more. */
	if (dd_space_room(control->meta, DD_USE_TREE) <
	    dd_capacity(&control->base->geo, DD_USE_TREE) / 16)
		return ERR_PTR(-ENOSPC);
	return dd_map_create(control->meta, &job->cursor, place_in_ledger(block));
}

static int change_blocks(struct job *job, enum dd_verb verb, const struct dd_chunk *asked,
			 struct dd_chunk *done)
{
	const dd_physical_t first = dd_physical(asked->number * DD_CHUNK_BLOCKS);
	unsigned int i;
	int result = 0;

	job->leaf = get_leaf(job, verb, first);
	if (IS_ERR(job->leaf))
		return PTR_ERR(job->leaf);
	for (i = 0; i < DD_CHUNK_BLOCKS && result >= 0; i++) {
		if (!dd_chunk_has(asked, i))
			continue;
		result = change_block(job, verb, dd_physical_add(first, i));
		if (result > 0)
			dd_chunk_add(done, i);
	}
	dd_page_put(job->control->meta, job->leaf);
	return min(result, 0);
}

static int change_chunk(struct job *job, const struct dd_message *message, unsigned int i)
{
	const bool foreign = message->verb == DD_MSG_HOLD || message->verb == DD_MSG_RELEASE;
	const struct dd_chunk *chunk = &message->chunk[i];
	const u64 group = chunk->number / (DD_GROUP_BLOCKS / DD_CHUNK_BLOCKS);
	const dd_physical_t first = dd_physical(chunk->number * DD_CHUNK_BLOCKS);
	struct dd_control *control = job->control;
	atomic_t *cohort;
	int err;

	dd_commit_throttle(control->meta);
	cohort = dd_cohort_enter(control->meta);
	err = dd_member_seek(control, &job->cursor, group);
	if (!err && !dd_group_is_suspect(&job->cursor, group) &&
	    dd_block_is_foreign(control->meta, &job->cursor, first) == foreign) {
		if (foreign)
			dd_inflight_add(&control->meta->inflight, &job->bars[i], first,
					DD_CHUNK_BLOCKS);
		err = change_blocks(job, message->verb, chunk, &job->done[i]);
	}
	dd_cursor_release(control->meta, &job->cursor);
	dd_cohort_leave(cohort);
	return err;
}

int dd_answer_ledger(struct dd_control *control, const struct dd_message *message,
		     struct dd_reply *reply)
{
	char text[DD_MASK_DIGITS + 1];
	struct job *job;
	unsigned int i;
	int err = 0;

	if (!dd_reply_has_room(reply, message->chunks))
		return 1;
	job = kzalloc(sizeof(*job), GFP_NOIO);
	if (!job)
		return -ENOMEM;
	job->control = control;
	for (i = 0; i < message->chunks && !err; i++)
		err = change_chunk(job, message, i);

	dd_chores_wait(control->meta, DD_CHORE_COMMIT);
	for (i = 0; i < message->chunks; i++) {
		dd_inflight_end(&control->meta->inflight, &job->bars[i]);
		dd_mask_print(&job->done[i], text);
		dd_say(reply, "%s\n", text);
	}
	kfree(job);
	return err ?: dd_is_writable(control->base) ? 1 : -EIO;
}
