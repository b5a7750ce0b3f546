// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "control/membership.h"
#include "meta/alloc.h"
#include "meta/commit.h"
#include "meta/schedule.h"
#include "meta/space.h"

/* Groups that one message looks at. */
#define GROUP_STEPS 4096

static u64 data_groups(struct dd_control *control)
{
	return control->base->geo.data_blocks / DD_GROUP_BLOCKS;
}

int dd_member_seek(struct dd_control *control, struct dd_cursor *cursor, u64 group)
{
	if (group >= data_groups(control)) {
		DMERR("%s: group %llu lies beyond the shared device", control->base->name, group);
		return -ERANGE;
	}
	while (dd_is_writable(control->base) && !dd_alloc_extend_toward(control->meta, group))
		dd_commit_throttle_pages(control->meta);
	return dd_is_writable(control->base) ? dd_group_seek(control->meta, cursor, group) : -EIO;
}

void dd_answer_member(struct dd_control *control, struct dd_reply *reply)
{
	const u64 foreign = dd_stake(control->meta, DD_STAKE_FOREIGN);

	if (!dd_shares_device(&control->base->geo))
		dd_say(reply, "none\n");
	else
		dd_say(reply, "%llu %llu %llu\n", le64_to_cpu(control->meta->header.super.slot),
		       dd_space_room(control->meta, DD_USE_DATA),
		       foreign - min(foreign, dd_stake(control->meta, DD_STAKE_BORROWED)));
}

int dd_answer_groups(struct dd_control *control, const struct dd_message *message,
		     struct dd_reply *reply)
{
	const u64 known = READ_ONCE(control->meta->groups.pages) * DD_DIRECTORY_GROUPS;
	const u64 end = message->first + message->count;
	struct dd_cursor cursor = {};
	u64 group = message->first;
	int err = 0;

	if (message->first > data_groups(control) ||
	    message->count > data_groups(control) - message->first)
		return -ERANGE;
	for (; group < min3(end, known, message->first + GROUP_STEPS) && dd_reply_has_room(reply, 1);
	     group++) {
		struct dd_descriptor desc;

		err = dd_group_seek(control->meta, &cursor, group);
		if (err)
			break;
		desc = dd_group_descriptor(cursor.directory, group);
		if (desc.grant || desc.data_used || dd_group_is_suspect(&cursor, group))
			dd_say(reply, "%llu %s %u %llu %u %d\n", group,
			       dd_grant_names[le32_to_cpu(desc.grant)], le32_to_cpu(desc.data_used),
			       le64_to_cpu(desc.references), le16_to_cpu(desc.ledger),
			       dd_group_is_suspect(&cursor, group));
	}
	dd_cursor_release(control->meta, &cursor);
	dd_say(reply, "next %llu\n", group >= known ? end : group);
	return err ?: 1;
}

int dd_answer_grant(struct dd_control *control, const struct dd_message *message)
{
	struct dd_cursor cursor = {};
	int err = dd_member_seek(control, &cursor, message->first);

	err = err ?: dd_group_set_grant(control->meta, cursor.directory, message->first,
					message->value);
	dd_cursor_release(control->meta, &cursor);
	if (err)
		return err;
	dd_commit_wait(control->meta);
	dd_space_freed(control->meta);
	return dd_is_writable(control->base) ? 0 : -EIO;
}
