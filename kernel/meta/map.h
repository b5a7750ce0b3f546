/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The map from logical to physical blocks. A leaf's entries change only under their range lock,
 * so whoever holds that lock may rely on what it has read.
 */
#ifndef DD_MAP_H
#define DD_MAP_H

#include "meta/group.h"

struct dd_cursor;

/* References to consecutive blocks that a leaf no longer holds in memory, but may on disk. */
struct dd_drop {
	struct list_head node;
	u64 leaf;
	dd_physical_t block;
	unsigned int count;
};

int dd_map_init(struct dd_map *map);
void dd_map_destroy(struct dd_meta *meta);
int dd_map_load(struct dd_meta *meta);

/*
 * Both return the leaf of a logical block, or an error, or NULL if it has none. Peeking never
 * waits, and fails with -EAGAIN instead.
 */
struct dd_page *dd_map_peek(struct dd_meta *meta, dd_logical_t logical);
struct dd_page *dd_map_find(struct dd_meta *meta, dd_logical_t logical);
/* Returns 1 or 0, without reading the leaf, or an error. The answer holds up to *@end. */
int dd_map_has_leaf(struct dd_meta *meta, dd_logical_t logical, u64 *end);
/* Returns the leaf, made if need be, or an error such as -ENOSPC. Only within a cohort. */
struct dd_page *dd_map_create(struct dd_meta *meta, struct dd_cursor *cursor, dd_logical_t logical);

/* Both take a NULL leaf. The second also counts the entries, up to @most, that continue it. */
dd_entry_t dd_map_entry(struct dd_page *leaf, dd_logical_t logical);
unsigned int dd_map_extent(struct dd_page *leaf, dd_logical_t logical, unsigned int most,
			   dd_entry_t *entry);

/*
 * Replaces an entry. The caller's reference to the new block passes to the map, and the commit
 * drops the old one, whose group the caller has opened. Fails only if the volume is read-only.
 */
int dd_map_publish(struct dd_meta *meta, struct dd_page *leaf, dd_logical_t logical,
		   dd_entry_t entry);
/* Whether there are changes that no commit has taken up. */
bool dd_map_is_dirty(struct dd_meta *meta);

/* The rest is for holders of the commit lock. */

/* The child in a slot of an upper page if its pointer is durable, else 0. */
u64 dd_map_committed_child(struct dd_page *page, unsigned int slot);
struct dd_page *dd_map_page(struct dd_meta *meta, struct dd_page_id id, u64 block);
/* Checks the image of a map page. Damage makes the volume read-only. */
int dd_map_check(struct dd_meta *meta, const void *data, u64 block, struct dd_page_id id);

/* Starts to write all fresh pages, empty, and moves them to @fresh. */
void dd_map_write_fresh(struct dd_meta *meta, struct list_head *fresh);
/* Once those are durable: writes and flushes the pointers to them. */
int dd_map_link_fresh(struct dd_meta *meta, struct list_head *fresh);
/* Puts back what the disk holds of a leaf. */
void dd_map_revert(struct dd_meta *meta, struct dd_page *leaf);
void dd_drop_free(struct dd_meta *meta, struct dd_drop *drop);
void dd_drops_forget(struct dd_meta *meta, struct list_head *drops);

#endif
