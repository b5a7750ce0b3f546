/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What the module knows of a pool's disks: their domains, streams and quotas. The tools tell it after
 * each start. Requests look a disk up under RCU, and never wait.
 */
#ifndef DD_DISKS_H
#define DD_DISKS_H

#include <dm-dedup/protocol.h>

#include "lookup/state.h"

void dd_disks_destroy(struct dd_disks *disks);

/* With the state lock: answers the message `disk`, and logs why it fails. */
int dd_disk_set(struct dd_lookup *lookup, const struct dd_message *message);
/* Counts more of what a disk holds, which takes I/O. Returns 1 once it has counted all, 0 or an error. */
int dd_disk_count(struct dd_lookup *lookup, dd_logical_t first, u64 *held);

/* Under RCU. Returns NULL between the disks. */
struct dd_disk *dd_disk_at(struct dd_lookup *lookup, dd_logical_t logical);
struct dd_span dd_disk_span(struct dd_lookup *lookup, dd_logical_t logical);
bool dd_disk_has_room(struct dd_lookup *lookup, dd_logical_t logical, unsigned int blocks);
/* With the leaf that starts here locked. */
void dd_disk_account(struct dd_lookup *lookup, dd_logical_t first, int change);

static inline bool dd_disks_are_pending(struct dd_lookup *lookup)
{
	return lookup->base->is_pool && !READ_ONCE(lookup->disks.known);
}

#endif
