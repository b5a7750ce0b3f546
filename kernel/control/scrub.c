// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/mode.h"
#include "control/scrub.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/group.h"
#include "meta/refcount.h"
#include "meta/schedule.h"
#include "meta/super.h"

/* Of one message, since a suspend waits for it. Reading a block costs 1, and so does a step. */
#define SCRUB_BUDGET 512

struct scrub {
	struct dd_reply *reply;
	struct dd_verified found;
};

void dd_add_finding(struct dd_verified *found, const struct dd_inspected *block)
{
	found->checked += block->checked + block->tail;
	found->unchecked += !block->checked;
	found->unrecorded += block->unrecorded;
}

void dd_say_sums(struct dd_reply *reply, const struct dd_verified *found)
{
	dd_say(reply, "blocks %llu %llu %llu\n", found->checked, found->unchecked, found->unrecorded);
}

static void take_note(const struct dd_inspected *block, void *context)
{
	struct scrub *scrub = context;

	dd_add_finding(&scrub->found, block);
	if (block->flaw)
		dd_say(scrub->reply, "%llu %s\n", block->physical.n, dd_flaw_names[block->flaw]);
}

/* Moves *@block on to where there may be data or something on record, or to @end. */
static int skip_unused(struct dd_control *control, u64 *block, u64 end)
{
	const u64 group = *block / DD_GROUP_BLOCKS;
	struct dd_cursor cursor = {};
	u64 next = *block;
	int err;

	if (group >= min(dd_groups(&control->base->geo),
			 READ_ONCE(control->meta->groups.pages) * DD_DIRECTORY_GROUPS)) {
		*block = end;
		return 0;
	}
	err = dd_group_seek(control->meta, &cursor, group);
	if (!err && !dd_group_descriptor(cursor.directory, group).data_used)
		next = (group + 1) * DD_GROUP_BLOCKS;
	else if (!err)
		next += dd_ref_free_run(control->meta, &cursor, dd_physical(*block), end - *block);
	dd_cursor_release(control->meta, &cursor);
	next = min(next, dd_damage_next(&control->meta->damage, dd_physical(*block)).n);
	*block = min(end, max_t(u64, next, DD_HEAD_BLOCKS));
	return err;
}

/* Returns the cost. */
static int scrub_step(struct dd_control *control, struct scrub *scrub, u64 *block, u64 end)
{
	const u64 from = *block, first = round_down(from, (u64)DD_COMPARE_BLOCKS);
	int result = skip_unused(control, block, end);

	if (result || *block != from)
		return result ?: 1;
	*block = min(end, first + DD_COMPARE_BLOCKS);
	result = dd_inspect_physical(control, dd_physical(first),
				     GENMASK_ULL(*block - 1 - first, from - first),
				     take_note, scrub);
	return result < 0 ? result : result + 1;
}

int dd_answer_scrub(struct dd_control *control, const struct dd_message *message,
		    struct dd_reply *reply)
{
	const u64 end = message->first + message->count;
	struct scrub scrub = { reply };
	int budget = SCRUB_BUDGET, cost = 0;
	u64 block = message->first;

	if (block > control->base->geo.data_blocks ||
	    message->count > control->base->geo.data_blocks - block) {
		DMERR("%s: the range ends beyond the data device", control->base->name);
		return -ERANGE;
	}
	/* Until then, nobody knows which blocks of a suspect group are in use. */
	if (dd_is_recounting(control->meta))
		return -EBUSY;
	while (cost >= 0 && budget > 0 && block < end &&
	       dd_reply_has_room(reply, DD_COMPARE_BLOCKS)) {
		cost = scrub_step(control, &scrub, &block, end);
		budget -= cost;
		cond_resched();
	}
	dd_damage_commit(control->meta);
	if (cost < 0)
		return cost;
	dd_say_sums(reply, &scrub.found);
	dd_say(reply, "next %llu\n", block);
	return 1;
}

int dd_answer_verified(struct dd_control *control, const struct dd_verified *found)
{
	struct dd_notes *notes = &control->meta->header.super.notes;
	int err = 0;

	atomic64_set(&control->meta->map.lost, min(found->lost, control->base->geo.logical_blocks));
	dd_damage_set_overflowed(control->meta, found->unrecorded);
	dd_damage_commit(control->meta);

	dd_commit_lock(control->meta);
	WRITE_ONCE(notes->verified_at, cpu_to_le64(ktime_get_real_seconds()));
	WRITE_ONCE(notes->checked_blocks, cpu_to_le64(found->checked));
	WRITE_ONCE(notes->unchecked_blocks, cpu_to_le64(found->unchecked));
	if (dd_is_writable(control->base))
		err = dd_super_write(control->meta, false);
	dd_commit_unlock(control->meta);
	return err;
}

void dd_answer_damage(struct dd_control *control, u64 first, struct dd_reply *reply)
{
	struct dd_damage *damage = &control->meta->damage;
	u64 block = dd_damage_next(damage, dd_physical(first)).n;

	while (block < DD_MAX_DEVICE_BLOCKS && dd_reply_has_room(reply, 1)) {
		const enum dd_flaw flaw = dd_damage_of(damage, dd_physical(block));
		u64 end = block + 1;

		while (flaw && dd_damage_of(damage, dd_physical(end)) == flaw) {
			end++;
			cond_resched();
		}
		if (flaw)
			dd_say(reply, "%llu %llu %s\n", block, end - block, dd_flaw_names[flaw]);
		block = dd_damage_next(damage, dd_physical(end)).n;
	}
	dd_say(reply, "next %llu\n", block < DD_MAX_DEVICE_BLOCKS ? block : 0);
}
