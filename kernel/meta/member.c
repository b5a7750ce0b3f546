// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

/* Groups that one message looks at. */
#define GROUP_STEPS 4096

enum dd_grant dd_group_grant(struct dd_volume *vol, struct dd_page *directory, u64 group)
{
	if (!vol->geo.member)
		return DD_GRANT_OWN;
	return le32_to_cpu(READ_ONCE(dd_descriptor_in(directory->data, group)->grant));
}

bool dd_block_is_foreign(struct dd_volume *vol, struct dd_cursor *cursor, u64 block)
{
	const u64 group = block / DD_GROUP_BLOCKS;

	return vol->geo.member && !dd_group_seek(vol, cursor, group) &&
	       dd_group_grant(vol, cursor->directory, group) == DD_GRANT_FOREIGN;
}

struct dd_stakes dd_stakes_of(struct dd_volume *vol, struct dd_page *directory, u64 group)
{
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	const enum dd_grant grant = dd_group_grant(vol, directory, group);
	const s64 used = le32_to_cpu(desc->data_used);
	struct dd_stakes stakes = {};
	s64 *blocks = stakes.blocks;

	if (!vol->geo.member)
		return stakes;
	if (grant == DD_GRANT_FOREIGN) {
		blocks[DD_STAKE_FOREIGN] = used;
		blocks[DD_STAKE_BORROWED] = le32_to_cpu(desc->ledger);
		return stakes;
	}
	blocks[DD_STAKE_CAPACITY] = dd_group_capacity(&vol->geo, group, DD_USE_DATA);
	blocks[DD_STAKE_USED] = used;
	blocks[DD_STAKE_PINNED] = le32_to_cpu(desc->ledger);
	if (grant == DD_GRANT_OWN && !(directory->dir.suspect & dd_group_bit(group)))
		blocks[DD_STAKE_FREE] = blocks[DD_STAKE_CAPACITY] - used;
	return stakes;
}

void dd_stakes_change(struct dd_volume *vol, const struct dd_stakes *from,
			const struct dd_stakes *to)
{
	unsigned int i;

	for (i = 0; i < DD_STAKE_COUNT; i++)
		if (to->blocks[i] != from->blocks[i])
			atomic64_add(to->blocks[i] - from->blocks[i], &vol->stakes[i]);
}

u64 dd_stake(struct dd_volume *vol, enum dd_stake stake)
{
	return max_t(s64, atomic64_read(&vol->stakes[stake]), 0);
}

static u64 data_groups(struct dd_volume *vol)
{
	return vol->geo.data_blocks / DD_GROUP_BLOCKS;
}

int dd_member_seek(struct dd_volume *vol, struct dd_cursor *cursor, u64 group)
{
	if (group >= data_groups(vol)) {
		DMERR("%s: group %llu lies beyond the shared device", vol->name, group);
		return -ERANGE;
	}
	while (dd_is_writable(vol) && !dd_alloc_extend_toward(vol, group))
		dd_commit_throttle_pages(vol);
	return dd_is_writable(vol) ? dd_group_seek(vol, cursor, group) : -EIO;
}

void dd_answer_member(struct dd_volume *vol, struct dd_reply *reply)
{
	const u64 foreign = dd_stake(vol, DD_STAKE_FOREIGN);

	if (!vol->geo.member)
		dd_say(reply, "none\n");
	else
		dd_say(reply, "%llu %llu %llu\n", le64_to_cpu(vol->header.super.slot),
		       dd_alloc_room(vol, DD_USE_DATA),
		       foreign - min(foreign, dd_stake(vol, DD_STAKE_BORROWED)));
}

int dd_answer_groups(struct dd_volume *vol, const struct dd_message *message, struct dd_reply *reply)
{
	const u64 known = READ_ONCE(vol->groups.pages) * DD_DIRECTORY_GROUPS;
	const u64 end = message->first + message->count;
	struct dd_cursor cursor = {};
	u64 group = message->first;
	int err = 0;

	if (message->first > data_groups(vol) || message->count > data_groups(vol) - message->first)
		return -ERANGE;
	for (; group < min3(end, known, message->first + GROUP_STEPS) && dd_reply_has_room(reply, 1);
	     group++) {
		struct dd_descriptor desc;

		err = dd_group_seek(vol, &cursor, group);
		if (err)
			break;
		desc = dd_group_descriptor(cursor.directory, group);
		if (desc.grant || desc.data_used || dd_group_is_suspect(&cursor, group))
			dd_say(reply, "%llu %s %u %llu %u %d\n", group,
			       dd_grant_names[le32_to_cpu(desc.grant)], le32_to_cpu(desc.data_used),
			       le64_to_cpu(desc.references), le32_to_cpu(desc.ledger),
			       dd_group_is_suspect(&cursor, group));
	}
	dd_cursor_release(vol, &cursor);
	dd_say(reply, "next %llu\n", group >= known ? end : group);
	return err ?: 1;
}

/*
 * An allocation looks at the grant under the same lock as it counts its blocks. So if all blocks
 * in use are pinned, no write to the group is in flight, and none can start.
 */
static int change_grant(struct dd_volume *vol, struct dd_page *directory, u64 group,
			enum dd_grant grant)
{
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	const struct dd_stakes before = dd_stakes_of(vol, directory, group);
	struct dd_stakes after;

	if (grant == le32_to_cpu(desc->grant))
		return 0;
	if (directory->dir.suspect & dd_group_bit(group) ||
	    (grant == DD_GRANT_FOREIGN && desc->data_used != desc->ledger))
		return -EBUSY;
	WRITE_ONCE(desc->grant, cpu_to_le32(grant));
	after = dd_stakes_of(vol, directory, group);
	dd_stakes_change(vol, &before, &after);
	dd_group_unsync(vol, directory, group);
	return 0;
}

int dd_answer_grant(struct dd_volume *vol, const struct dd_message *message)
{
	struct dd_cursor cursor = {};
	int err = dd_member_seek(vol, &cursor, message->first);

	if (!err) {
		/* Waits out the discards below. Later ones find the new grant. */
		mutex_lock(&vol->passdown.busy_lock);
		mutex_lock(&cursor.directory->lock);
		err = change_grant(vol, cursor.directory, message->first, message->value);
		mutex_unlock(&cursor.directory->lock);
		mutex_unlock(&vol->passdown.busy_lock);
	}
	dd_cursor_release(vol, &cursor);
	if (err)
		return err;
	dd_commit_wait(vol);
	dd_space_freed(vol);
	return dd_is_writable(vol) ? 0 : -EIO;
}
