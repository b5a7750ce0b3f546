/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A volume in a cluster. It allocates, overwrites and discards only in the groups that it has been
 * granted, and reads elsewhere only what it holds. Which those are is for the tools to say, and
 * nothing here knows of another host.
 */
#ifndef DD_MEMBER_H
#define DD_MEMBER_H

#include "control/message.h"
#include "meta/group.h"

/* Sums of blocks over the groups. A member sums its whole directory before the first request. */
enum dd_stake {
	DD_STAKE_CAPACITY,	/* of its own groups */
	DD_STAKE_USED,
	DD_STAKE_FREE,	/* that can be allocated now */
	DD_STAKE_PINNED,
	DD_STAKE_FOREIGN,	/* in use in other groups */
	DD_STAKE_BORROWED,
	DD_STAKE_COUNT,
};

struct dd_stakes {
	s64 blocks[DD_STAKE_COUNT];
};

/* Both need the directory page locked. The second adds what has changed to the volume's sums. */
struct dd_stakes dd_stakes_of(struct dd_volume *vol, struct dd_page *directory, u64 group);
void dd_stakes_change(struct dd_volume *vol, const struct dd_stakes *from,
			const struct dd_stakes *to);
u64 dd_stake(struct dd_volume *vol, enum dd_stake stake);

/* A volume that is no member owns every group. */
enum dd_grant dd_group_grant(struct dd_volume *vol, struct dd_page *directory, u64 group);
bool dd_block_is_foreign(struct dd_volume *vol, struct dd_cursor *cursor, u64 block);
/* Seeks to any group of the data device, however far. Logs and gives -ERANGE beyond its end. */
int dd_member_seek(struct dd_volume *vol, struct dd_cursor *cursor, u64 group);

void dd_answer_member(struct dd_volume *vol, struct dd_reply *reply);
/* These need the state lock, and a member that is running. The last is in ledger.c. */
int dd_answer_groups(struct dd_volume *vol, const struct dd_message *message, struct dd_reply *reply);
int dd_answer_grant(struct dd_volume *vol, const struct dd_message *message);
int dd_answer_ledger(struct dd_volume *vol, const struct dd_message *message, struct dd_reply *reply);

#endif
