// SPDX-License-Identifier: GPL-2.0-or-later
#include "control/free.h"
#include "meta/alloc.h"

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
