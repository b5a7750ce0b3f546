/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The record of bad data blocks. A block enters it when it is found unreadable, or different from
 * what was written, and leaves when it is found sound, written whole or freed. Nothing is shared
 * with a block on record, and a read of one that differs fails.
 *
 * A commit writes the record after the data and before the leaves. So a block leaves it on disk
 * only once its new content is durable, and before any entry relies on that.
 */
#ifndef DD_DAMAGE_H
#define DD_DAMAGE_H

#include <linux/spinlock.h>

#include <dm-dedup/flaws.h>

#include "meta/state.h"

void dd_damage_load(struct dd_meta *meta);

/* These four never sleep. */
enum dd_flaw dd_damage_of(struct dd_damage *damage, dd_physical_t block);
/* The first block on record from @block on, or DD_MAX_DEVICE_BLOCKS. */
dd_physical_t dd_damage_next(struct dd_damage *damage, dd_physical_t block);
u64 dd_damage_count(struct dd_damage *damage);
/* How many of these blocks come before the first that differs. */
unsigned int dd_damage_lead(struct dd_damage *damage, dd_physical_t first, unsigned int count);

/* For a block that cannot be written meanwhile. Returns false if the record has no room. */
bool dd_damage_set(struct dd_meta *meta, dd_physical_t block, enum dd_flaw flaw);
void dd_damage_set_overflowed(struct dd_meta *meta, bool overflowed);
/* Waits until what has changed is durable, if the volume can be written. */
void dd_damage_commit(struct dd_meta *meta);

/* For the commit: copy what has changed before the data is flushed, and write it afterwards. */
void dd_damage_copy(struct dd_meta *meta);
int dd_damage_write(struct dd_meta *meta);

#endif
