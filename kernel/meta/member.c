// SPDX-License-Identifier: GPL-2.0-or-later
#include "meta/member.h"

enum dd_grant dd_group_grant(struct dd_meta *meta, struct dd_page *directory, u64 group)
{
	if (!meta->base->geo.member)
		return DD_GRANT_OWN;
	return le32_to_cpu(READ_ONCE(dd_descriptor_in(directory->data, group)->grant));
}

bool dd_block_is_foreign(struct dd_meta *meta, struct dd_cursor *cursor, u64 block)
{
	const u64 group = block / DD_GROUP_BLOCKS;

	return meta->base->geo.member && !dd_group_seek(meta, cursor, group) &&
	       dd_group_grant(meta, cursor->directory, group) == DD_GRANT_FOREIGN;
}

struct dd_stakes dd_stakes_of(struct dd_meta *meta, struct dd_page *directory, u64 group)
{
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	const enum dd_grant grant = dd_group_grant(meta, directory, group);
	const s64 used = le32_to_cpu(desc->data_used);
	struct dd_stakes stakes = {};
	s64 *blocks = stakes.blocks;

	if (!meta->base->geo.member)
		return stakes;
	if (grant == DD_GRANT_FOREIGN) {
		blocks[DD_STAKE_FOREIGN] = used;
		blocks[DD_STAKE_BORROWED] = le32_to_cpu(desc->ledger);
		return stakes;
	}
	blocks[DD_STAKE_CAPACITY] = dd_group_capacity(&meta->base->geo, group, DD_USE_DATA);
	blocks[DD_STAKE_USED] = used;
	blocks[DD_STAKE_PINNED] = le32_to_cpu(desc->ledger);
	if (grant == DD_GRANT_OWN && !(directory->dir.suspect & dd_group_bit(group)))
		blocks[DD_STAKE_FREE] = blocks[DD_STAKE_CAPACITY] - used;
	return stakes;
}

void dd_stakes_change(struct dd_meta *meta, const struct dd_stakes *from,
		      const struct dd_stakes *to)
{
	unsigned int i;

	for (i = 0; i < DD_STAKE_COUNT; i++)
		if (to->blocks[i] != from->blocks[i])
			atomic64_add(to->blocks[i] - from->blocks[i], &meta->stakes[i]);
}

u64 dd_stake(struct dd_meta *meta, enum dd_stake stake)
{
	return max_t(s64, atomic64_read(&meta->stakes[stake]), 0);
}

/*
 * An allocation looks at the grant under the same lock as it counts its blocks. So if all blocks
 * in use are pinned, no write to the group is in flight, and none can start.
 */
static int change_grant(struct dd_meta *meta, struct dd_page *directory, u64 group,
			enum dd_grant grant)
{
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	const struct dd_stakes before = dd_stakes_of(meta, directory, group);
	struct dd_stakes after;

	if (grant == le32_to_cpu(desc->grant))
		return 0;
	if (directory->dir.suspect & dd_group_bit(group) ||
	    (grant == DD_GRANT_FOREIGN && desc->data_used != desc->ledger))
		return -EBUSY;
	WRITE_ONCE(desc->grant, cpu_to_le32(grant));
	after = dd_stakes_of(meta, directory, group);
	dd_stakes_change(meta, &before, &after);
	dd_group_unsync(meta, directory, group);
	return 0;
}

int dd_group_set_grant(struct dd_meta *meta, struct dd_page *directory, u64 group,
		       enum dd_grant grant)
{
	int err;

	/* Waits out the discards below. Later ones find the new grant. */
	mutex_lock(&meta->passdown.busy_lock);
	mutex_lock(&directory->lock);
	err = change_grant(meta, directory, group, grant);
	mutex_unlock(&directory->lock);
	mutex_unlock(&meta->passdown.busy_lock);
	return err;
}
