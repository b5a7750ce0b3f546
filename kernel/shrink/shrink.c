// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "control/grow.h"
#include "meta/commit.h"
#include "meta/map.h"
#include "meta/schedule.h"
#include "meta/super.h"
#include "request/gate.h"
#include "shrink/evacuate.h"
#include "shrink/forward.h"
#include "shrink/referrers.h"
#include "shrink/rehome.h"
#include "shrink/shrink.h"
#include "shrink/tail.h"

/* Of one message. */
#define MOST_EMPTY_PAGES 512

/*
 * Gives -ENOTEMPTY if an entry lies beyond the size. Counts the pages that do, and has them freed. The
 * recursion is as deep as the tree.
 */
static int look_beyond(struct dd_meta *meta, struct dd_page *page, u64 size, unsigned int *pages)
{
	const u64 start = dd_map_start(page->id).n;
	unsigned int slot = (max(size, start) - start) >> (DD_MAP_SHIFT * page->id.level);
	int err = 0;

	for (; !err && slot < DD_MAP_SLOTS; slot++) {
		struct dd_page *child;

		if (!page->id.level) {
			err = dd_map_has_child(page, slot) ? -ENOTEMPTY : 0;
			continue;
		}
		child = dd_map_child(meta, page, slot);
		if (IS_ERR_OR_NULL(child)) {
			err = PTR_ERR_OR_ZERO(child);
			continue;
		}
		err = look_beyond(meta, child, size, pages);
		if (!err && dd_map_start(child->id).n >= size) {
			dd_map_note_if_empty(meta, child);
			err = ++*pages > MOST_EMPTY_PAGES ? -EBUSY : 0;
		}
		dd_page_put(meta, child);
	}
	return err;
}

/* Returns how many empty pages lie beyond the size, or an error. */
static int check_logical_size(struct dd_control *control, u64 size)
{
	const struct dd_ranges *ranges = &control->lookup->ranges;
	unsigned int pages = 0;

	if (ranges->count && ranges->spans[ranges->count - 1].end > size)
		return -ENOTEMPTY;
	return look_beyond(control->meta, control->meta->map.root, size, &pages) ?: (int)pages;
}

/* Writers wait meanwhile, so each either is seen or meets the fence, and none fails if this does. */
static int raise_fence(struct dd_control *control, u64 size)
{
	struct dd_gate *gate = &control->io->gate;
	int result = check_logical_size(control, size);

	if (result > 0 || result == -EBUSY)
		result = dd_chores_wait_or_stall(control->meta, DD_CHORES_RECLAIM) ?: result;
	if (result < 0 || dd_gate_is_closed(gate))
		return result < 0 ? result : -EBUSY;
	result = dd_gate_close(gate, false) ?: check_logical_size(control, size);
	if (result >= 0)
		WRITE_ONCE(control->io->fence, size);
	dd_gate_open(gate);
	return min(result, 0);
}

static const char *shrink_fault(struct dd_control *control, const struct dd_geometry *sizes)
{
	const struct dd_geometry *geo = &control->base->geo;

	if (!sizes->logical_blocks || sizes->logical_blocks > geo->logical_blocks)
		return "The logical size must be at least 4 KiB, and no more than it is";
	if (sizes->logical_blocks < geo->logical_blocks && control->base->is_pool)
		return "A pool keeps its logical size";
	if (sizes->data_blocks != geo->data_blocks &&
	    sizes->data_blocks != dd_usable_geometry(control->meta).data_blocks)
		return "The data device can shrink only to its limit";
	return NULL;
}

static int plan_shrink(struct dd_control *control, const struct dd_geometry *sizes)
{
	const char *fault = shrink_fault(control, sizes);
	int err;

	if (fault) {
		DMERR("%s: %s", control->base->name, fault);
		return -EINVAL;
	}
	dd_plan_cancel(control);
	err = dd_chores_wait_or_stall(control->meta, DD_CHORES_RECLAIM);
	if (!err && sizes->data_blocks < control->base->geo.data_blocks)
		err = dd_tail_check(control->meta);
	if (!err && sizes->logical_blocks < control->base->geo.logical_blocks)
		err = raise_fence(control, sizes->logical_blocks);
	if (err)
		return err;
	control->shrinks = true;
	control->planned.data_blocks = sizes->data_blocks;
	WRITE_ONCE(control->planned.logical_blocks, sizes->logical_blocks);
	return 0;
}

int dd_answer_shrinking(struct dd_control *control, const struct dd_message *message,
			struct dd_reply *reply)
{
	const enum dd_verb verb = message->verb;

	lockdep_assert_held(&control->state_lock);
	if (dd_shares_device(&control->base->geo)) {
		DMERR("%s: A cluster's member cannot shrink", control->base->name);
		return -EINVAL;
	}
	if (verb == DD_MSG_REFERRERS)
		return dd_answer_referrers(control, message, reply);
	if (verb != DD_MSG_LIMIT && dd_is_recounting(control->meta))
		return -EBUSY;
	if (verb == DD_MSG_BEYOND)
		return dd_answer_beyond(control, dd_physical(message->value), reply);
	if (!dd_is_writable(control->base) || bdev_read_only(dm_disk(control->base->md)->part0))
		return -EROFS;
	/* It would keep all other messages waiting. */
	if (dd_is_stalled(control->base))
		return -ENOSPC;

	switch (verb) {
	case DD_MSG_LIMIT:
		return dd_answer_limit(control, message->value);
	case DD_MSG_EVACUATE:
		return dd_answer_evacuate(control, message);
	case DD_MSG_EVACUATE_MAP:
		return dd_answer_evacuate_map(control, dd_logical(message->value), reply);
	default:
		return plan_shrink(control, &message->sizes);
	}
}

/* The suspend has made all durable, and has freed the empty pages. */
static int take_smaller_sizes(struct dd_control *control, const struct dd_geometry *sizes)
{
	const struct dd_geometry before = control->base->geo;
	struct dd_meta *meta = control->meta;
	int result = shrink_fault(control, sizes) || dd_is_recounting(meta) ? -EBUSY : 0;

	if (!result && sizes->logical_blocks < before.logical_blocks)
		result = check_logical_size(control, sizes->logical_blocks);
	if (!result && sizes->data_blocks < before.data_blocks)
		result = dd_tail_cut(control);
	if (result)
		return result < 0 ? result : -EBUSY;
	dd_set_logical_size(control, sizes->logical_blocks);

	dd_commit_lock(meta);
	result = dd_is_writable(control->base) ? dd_super_stamp(meta, false) : -EIO;
	dd_commit_unlock(meta);
	if (result) {
		/* The disk may still have these, so nobody must be told that the device can be reduced. */
		WRITE_ONCE(control->base->geo.data_blocks, before.data_blocks);
		dd_set_logical_size(control, before.logical_blocks);
	}
	return result;
}

void dd_shrink_apply(struct dd_control *control, sector_t length)
{
	const struct dd_geometry sizes = control->planned;

	lockdep_assert_held(&control->state_lock);
	if (!control->shrinks)
		return;
	if (length == sizes.logical_blocks * DD_BLOCK_SECTORS && dd_is_writable(control->base)) {
		const int err = take_smaller_sizes(control, &sizes);

		if (err)
			DMERR("%s: it cannot shrink after all: error %d", control->base->name, err);
	}
	dd_plan_cancel(control);
	if (!dd_has_tail(control->meta))
		dd_forwards_end(control);
}
