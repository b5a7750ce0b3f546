// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "control/inspect.h"
#include "control/scrub.h"
#include "control/snapshot.h"
#include "control/task.h"
#include "control/walk.h"
#include "lookup/changes.h"
#include "meta/cache.h"
#include "meta/damage.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/refcount.h"
#include "meta/schedule.h"

/* A step through a hole or an unchanged region costs 1, and reading a block IO_COST. */
#define BUDGET	65536
#define IO_COST	128

struct walk {
	struct dd_control *control;
	const struct dd_message *message;
	struct dd_reply *reply;
	dd_logical_t logical;
	u64 changed_from;	/* the changed part not reported yet */
	u64 changed_end;
	struct dd_verified found;
};

static int say_packed(struct walk *walk, struct dd_cursor *cursor, dd_physical_t first, int most)
{
	dd_physical_t pack = dd_home_of(first);
	unsigned int places;
	const int count = dd_ref_identify(walk->control->meta, cursor, &pack, &places);

	if (count < 0)
		return count;
	dd_say(walk->reply, "%llu %llu %d %d %u\n", walk->logical.n, first.n, most, count, places);
	return most;
}

/* Reports the first blocks of an extent that have equal counts, and returns how many. */
static int say_extent(struct walk *walk, struct dd_cursor *cursor, dd_entry_t entry, int most)
{
	const dd_physical_t first = dd_entry_block(entry);
	int count, length = 1;

	if (dd_entry_is(entry, DD_PACKED))
		return say_packed(walk, cursor, first, most);
	if (!dd_entry_is(entry, DD_MAPPED)) {
		if (dd_entry_is(entry, DD_LOST))
			dd_say(walk->reply, "%llu lost %d 0\n", walk->logical.n, most);
		return most;
	}
	count = dd_ref_read(walk->control->meta, cursor, first);
	if (count < 0)
		return count;
	while (length < most &&
	       dd_ref_read(walk->control->meta, cursor, dd_physical_add(first, length)) == count)
		length++;
	dd_say(walk->reply, "%llu %llu %d %d\n", walk->logical.n, first.n, length, count);
	return length;
}

/* Each step moves on, to @end at most, within a region that has a leaf. It returns its cost. */

static int step_map(struct walk *walk, u64 end)
{
	struct dd_page *leaf = dd_map_find(walk->control->meta, walk->logical);
	struct dd_cursor cursor = {};
	int length = 0;

	if (IS_ERR(leaf))
		return PTR_ERR(leaf);
	while (length >= 0 && walk->logical.n < end && dd_reply_has_room(walk->reply, 1)) {
		dd_entry_t entry;

		length = dd_map_extent(leaf, walk->logical, end - walk->logical.n, &entry);
		length = say_extent(walk, &cursor, entry, length);
		walk->logical.n += max(length, 0);
	}
	dd_cursor_release(walk->control->meta, &cursor);
	dd_page_put(walk->control->meta, leaf);
	return length < 0 ? length : 8 * IO_COST;
}

static void say_changed(struct walk *walk)
{
	if (walk->changed_end > walk->changed_from)
		dd_say(walk->reply, "%llu %llu\n", walk->changed_from,
		       walk->changed_end - walk->changed_from);
}

static void add_changed(struct walk *walk, u64 first, u64 end)
{
	if (walk->changed_end != first) {
		say_changed(walk);
		walk->changed_from = first;
	}
	walk->changed_end = end;
}

static int step_changed(struct walk *walk, u64 end)
{
	const struct dd_message *message = walk->message;

	if (dd_changed_since(walk->control->lookup, message->history, message->generation,
			     walk->logical))
		add_changed(walk, walk->logical.n, end);
	walk->logical = dd_logical(end);
	return 1;
}

/* The one step through a region that has no leaf. */
static void step_hole(struct walk *walk, u64 end)
{
	const struct dd_message *message = walk->message;
	struct dd_gap gap = { end, end };

	if (message->verb == DD_MSG_CHANGED)
		gap = dd_gap_since(walk->control->lookup, message->history, message->generation,
				   walk->logical.n, end);
	if (gap.first < gap.end)
		add_changed(walk, gap.first, gap.end);
	walk->logical = dd_logical(gap.end);
}

static void say_fingerprint(const struct dd_inspected *block, void *context)
{
	struct walk *walk = context;
	struct dd_cursor cursor = {};

	if (block->protect || block->flaw ||
	    (walk->control->base->is_pool && block->logical.n < DD_DISK_TABLE_BLOCKS))
		return;
	dd_say(walk->reply, "%llu %llu %d %llx\n", block->logical.n, block->physical.n,
	       max(dd_ref_read(walk->control->meta, &cursor, block->physical), 0),
	       block->fingerprint);
	dd_cursor_release(walk->control->meta, &cursor);
}

static void say_finding(const struct dd_inspected *block, void *context)
{
	struct walk *walk = context;

	dd_add_finding(&walk->found, block);
	if (block->flaw)
		dd_say(walk->reply, "%llu %llu %s\n", block->logical.n, block->physical.n,
		       dd_flaw_names[block->flaw]);
}

static int step_inspect(struct walk *walk, u64 end)
{
	const unsigned int count = min_t(u64, end - walk->logical.n, DD_COMPARE_BLOCKS);
	const bool verify = walk->message->verb == DD_MSG_VERIFY;
	const int read = dd_inspect(walk->control, walk->logical, count, verify,
				    verify ? say_finding : say_fingerprint, walk);

	walk->logical.n += count;
	return read < 0 ? read : (read + 4) * IO_COST;
}

static int step_rewrite(struct walk *walk, u64 end)
{
	const unsigned int count = min_t(u64, end - walk->logical.n, DD_STEP_BLOCKS);
	const dd_logical_t first = walk->logical;

	walk->logical.n += count;
	if (walk->message->verb == DD_MSG_MOVE)
		return dd_task_move(walk->control, first, count, dd_physical(walk->message->value)) ?:
		       count * IO_COST;
	return dd_task_unshare(walk->control, first, count) ?: count * IO_COST;
}

static int step(struct walk *walk, u64 end)
{
	switch (walk->message->verb) {
	case DD_MSG_MAP:
		return step_map(walk, end);
	case DD_MSG_CHANGED:
		return step_changed(walk, end);
	case DD_MSG_FINGERPRINTS:
	case DD_MSG_VERIFY:
		return step_inspect(walk, end);
	default:
		return step_rewrite(walk, end);
	}
}

int dd_check_range(struct dd_control *control, u64 first, u64 count)
{
	if (first <= control->base->geo.logical_blocks &&
	    count <= control->base->geo.logical_blocks - first)
		return 0;
	DMERR("%s: the range ends beyond the volume", control->base->name);
	return -ERANGE;
}

static int check_walk(struct dd_control *control, const struct dd_message *message)
{
	const u64 first = message->first - DD_LEDGER_BASE;

	if (message->verb == DD_MSG_MAP && dd_has_ledger(&control->base->geo) &&
	    first <= control->base->geo.data_blocks &&
	    message->count <= control->base->geo.data_blocks - first)
		return 0;
	return dd_check_range(control, message->first, message->count);
}

int dd_answer_walk(struct dd_control *control, const struct dd_message *message,
		   struct dd_reply *reply)
{
	const bool by_block = message->verb == DD_MSG_FINGERPRINTS || message->verb == DD_MSG_VERIFY;
	struct walk walk = { control, message, reply, dd_logical(message->first) };
	int budget = BUDGET, cost = check_walk(control, message);
	u64 end = message->first + message->count;

	if (message->verb == DD_MSG_MAP)
		dd_drops_await(control->meta);
	if (message->verb == DD_MSG_MOVE)
		end = min(end, message->first + DD_STEP_BLOCKS);
	/* A second step could not have the same goal. */
	if (message->verb == DD_MSG_MOVE && message->value)
		end = min(end, round_up(message->first + 1, (u64)DD_REGION_BLOCKS));
	while (cost >= 0 && budget > 0 && walk.logical.n < end &&
	       dd_reply_has_room(reply, by_block ? DD_COMPARE_BLOCKS : 2)) {
		u64 stop;

		cost = dd_map_has_leaf(control->meta, walk.logical, &stop);
		if (cost > 0)
			cost = step(&walk, min(stop, end));
		else if (!cost)
			step_hole(&walk, min(stop, end));
		budget -= max(cost, 1);
		cond_resched();
	}
	if (by_block)
		dd_damage_commit(control->meta);
	if (cost < 0)
		return cost;
	say_changed(&walk);
	if (message->verb == DD_MSG_VERIFY && message->value)
		dd_say_sums(reply, &walk.found);
	dd_say(reply, "next %llu\n", walk.logical.n);
	return 1;
}

int dd_answer_share(struct dd_control *control, const struct dd_message *message,
		    struct dd_reply *reply)
{
	const struct dd_share_run *run, *end = message->run + message->runs;
	char letters[DD_STEP_BLOCKS];
	int err = 0;

	for (run = message->run; run < end && !err; run++)
		err = dd_check_range(control, run->logical, run->count);
	/* Before any is shared, or the answer to a repeat would differ. */
	if (!err && !dd_reply_has_room(reply, (DD_STEP_BLOCKS + DD_SHARE_RUNS) / DD_LINE_ROOM))
		return 1;
	for (run = message->run; run < end && !err; run++) {
		err = dd_task_share(control, run, message->value, letters);
		if (!err)
			dd_say(reply, "%.*s\n", (int)run->count, letters);
	}
	return err ?: 1;
}

/* Clones from @done on, within one leaf on each side, and returns the cost. */
static int step_clone(struct dd_control *control, const struct dd_message *message, u64 *done)
{
	const u64 from = message->source + *done, to = message->first + *done;
	u64 from_end, to_end, count;
	const int source = dd_map_has_leaf(control->meta, dd_logical(from), &from_end);
	const int target = dd_map_has_leaf(control->meta, dd_logical(to), &to_end);

	if (source < 0 || target < 0)
		return min(source, target);
	count = min3(from_end - from, to_end - to, message->count - *done);
	/* A hole may span many leaves. */
	if (source || target)
		count = min_t(u64, count,
			      min3(DD_STEP_BLOCKS, DD_MAP_SLOTS - dd_map_slot(from, 0),
				   DD_MAP_SLOTS - dd_map_slot(to, 0)));
	*done += count;
	if (!source && !target)
		return 1;
	return dd_task_clone(control, dd_logical(from), dd_logical(to), count) ?: 16 * IO_COST;
}

int dd_answer_clone(struct dd_control *control, const struct dd_message *message,
		    struct dd_reply *reply)
{
	int budget = BUDGET, cost = dd_check_range(control, message->source, message->count) ?:
				    dd_check_range(control, message->first, message->count);
	u64 done = 0;

	if (cost)
		return cost;
	if (max(message->source, message->first) - min(message->source, message->first) <
	    message->count) {
		DMERR("%s: the two ranges overlap", control->base->name);
		return -EINVAL;
	}
	/* Suspect groups take no new link, so their blocks would be copied. */
	if (dd_is_recounting(control->meta) || dd_snapshots_forbid(control, message))
		return -EBUSY;
	if (!dd_reply_has_room(reply, 0))
		return 1;
	for (; budget > 0 && done < message->count; budget -= cost) {
		cost = step_clone(control, message, &done);
		if (cost < 0)
			return cost;
		cond_resched();
	}
	dd_say(reply, "next %llu\n", done);
	return 1;
}
