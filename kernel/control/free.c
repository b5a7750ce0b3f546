// SPDX-License-Identifier: GPL-2.0-or-later
#include "control/free.h"
#include "meta/alloc.h"
#include "meta/schedule.h"
#include "upkeep/passdown.h"

int dd_answer_free(struct dd_control *control, dd_physical_t from, struct dd_reply *reply)
{
	const u64 group = dd_group_of(from);
	struct dd_cursor cursor = {};
	int length = 0;

	while (group < dd_alloc_groups_on_offer(control->meta) && dd_group_of(from) == group &&
	       dd_reply_has_room(reply, 1)) {
		length = dd_alloc_next_free(control->meta, &cursor, &from);
		if (length < 0)
			break;
		if (length)
			dd_say(reply, "%llu %d\n", from.n, length);
		from.n = length ? from.n + length : (group + 1) * DD_GROUP_BLOCKS;
		cond_resched();
	}
	dd_cursor_release(control->meta, &cursor);
	if (length < 0)
		return length;
	dd_say(reply, "next %llu\n", from.n);
	return 1;
}

int dd_answer_trim(struct dd_control *control, dd_physical_t from, struct dd_reply *reply)
{
	const u64 size = control->base->geo.data_blocks;
	const u64 group = dd_group_of(from), next = (group + 1) * DD_GROUP_BLOCKS;
	int blocks;

	if (!bdev_max_discard_sectors(control->base->data))
		return -EOPNOTSUPP;
	if (from.n >= size)
		return -ERANGE;
	if (dd_is_recounting(control->meta))
		return -EBUSY;
	/* What has just been deleted is free only after a commit. */
	if (!group)
		dd_chores_wait_or_stall(control->meta, DD_CHORES_RECLAIM);
	blocks = dd_passdown_group(control->meta, group);
	if (blocks < 0)
		return blocks;
	dd_say(reply, "blocks %d\nnext %llu\n", blocks, next < size ? next : 0);
	return 1;
}
