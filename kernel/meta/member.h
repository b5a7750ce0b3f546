/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A volume in a cluster. It allocates, overwrites and discards only in the groups that it has been
 * granted, and reads elsewhere only what it holds. Which those are is for the tools to say, and
 * nothing here knows of another host.
 */
#ifndef DD_MEMBER_H
#define DD_MEMBER_H

#include "meta/group.h"

struct dd_stakes {
	s64 blocks[DD_STAKE_COUNT];
};

/* Both need the directory page locked. The second adds what has changed to the volume's sums. */
struct dd_stakes dd_stakes_of(struct dd_meta *meta, struct dd_page *directory, u64 group);
void dd_stakes_change(struct dd_meta *meta, const struct dd_stakes *from,
		      const struct dd_stakes *to);
u64 dd_stake(struct dd_meta *meta, enum dd_stake stake);

/* A volume that is no member owns every group. */
enum dd_grant dd_group_grant(struct dd_meta *meta, struct dd_page *directory, u64 group);
bool dd_block_is_foreign(struct dd_meta *meta, struct dd_cursor *cursor, u64 block);
/* Gives -EBUSY if the group is suspect, or would become foreign with a block that is not pinned. */
int dd_group_set_grant(struct dd_meta *meta, struct dd_page *directory, u64 group,
		       enum dd_grant grant);

#endif
