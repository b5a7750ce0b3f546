/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The map from logical to physical blocks. A leaf's entries change only under their range lock,
 * so whoever holds that lock may rely on what it has read.
 */
#ifndef DD_MAP_H
#define DD_MAP_H

#include "meta/cache.h"
#include "meta/group.h"

struct dd_cursor;

/* References to consecutive blocks, plain or packed, that a leaf no longer holds in memory, but may on disk. */
struct dd_drop {
	struct list_head node;
	dd_physical_t block;
	unsigned int count;
	unsigned int counted_by;	/* the scan of the recount that had passed the leaf, or 0 */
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
/*
 * Gives an entry, and returns how many entries, up to @most and within the leaf, continue it, or an
 * error. It needs the leaf only if that has no summary. Then *@leaf, which starts as NULL, holds it
 * for further calls about that leaf, until dd_map_put().
 */
int dd_map_look(struct dd_meta *meta, struct dd_page **leaf, dd_logical_t logical, unsigned int most,
		bool nowait, dd_entry_t *entry);
void dd_map_put(struct dd_meta *meta, struct dd_page *leaf);
/* What a summary says always is. */
bool dd_map_is_durable(struct dd_page *leaf);
/* Returns 1 or 0, without reading the leaf, or an error. The answer holds up to *@end. */
int dd_map_has_leaf(struct dd_meta *meta, dd_logical_t logical, u64 *end);
/* Returns the leaf, made if need be, or an error such as -ENOSPC. Only within a cohort. */
struct dd_page *dd_map_create(struct dd_meta *meta, struct dd_cursor *cursor, dd_logical_t logical);

/* Both take a NULL leaf. The second also counts the entries, up to @most, that continue it. */
dd_entry_t dd_map_entry(struct dd_page *leaf, dd_logical_t logical);
unsigned int dd_map_extent(struct dd_page *leaf, dd_logical_t logical, unsigned int most,
			   dd_entry_t *entry);

/*
 * Replaces @count entries of a leaf with an extent. The caller's references to the new blocks pass
 * to the map, and the old ones, whose groups the caller has opened, are dropped after the commit.
 * Fails only if the volume is read-only.
 */
int dd_map_publish(struct dd_meta *meta, struct dd_page *leaf, dd_logical_t logical,
		   dd_entry_t entry, unsigned int count);
/* Whether there are changes that no commit has taken up. */
bool dd_map_is_dirty(struct dd_meta *meta);

/* The child in a slot of an upper page, or NULL or an error. The second only adds it to a fetch. */
struct dd_page *dd_map_child(struct dd_meta *meta, struct dd_page *page, unsigned int slot);
void dd_map_fetch_child(struct dd_meta *meta, struct dd_fetch *fetch, struct dd_page *page,
			unsigned int slot);
bool dd_map_has_child(struct dd_page *page, unsigned int slot);
u64 dd_map_child_block(struct dd_page *page, unsigned int slot);
/* Returns the lowest page down to level @floor on the path to a logical block, or an error. */
struct dd_page *dd_map_lowest(struct dd_meta *meta, dd_logical_t logical, unsigned int floor);
/* Of a page that is held, and is not the root. Returns it or an error. */
struct dd_page *dd_map_parent(struct dd_meta *meta, struct dd_page *page);

static inline struct dd_page_id dd_map_child_id(const struct dd_page *page, unsigned int slot)
{
	return (struct dd_page_id){
		page->id.index * DD_MAP_SLOTS + slot, DD_KIND_MAP, page->id.level - 1
	};
}

/* The first logical block that a page covers, and how many. */
static inline u64 dd_map_span(struct dd_page_id id)
{
	return 1ULL << (DD_MAP_SHIFT * (id.level + 1));
}

static inline dd_logical_t dd_map_start(struct dd_page_id id)
{
	return dd_logical(id.index * dd_map_span(id));
}

/* Has the upkeep free the page if it is empty. During a recount, that is left to a sweep. */
void dd_map_note_if_empty(struct dd_meta *meta, struct dd_page *page);
bool dd_map_page_is_unused(struct dd_page *page);
/* Whether it is known that no empty page is left unnoticed, or even left at all. */
bool dd_map_is_swept(struct dd_meta *meta, bool and_pruned);

/* How many drops are durable, and have not been applied yet. */
static inline long dd_drop_backlog(struct dd_meta *meta)
{
	return READ_ONCE(meta->map.drops_passed) - atomic_long_read(&meta->map.drops_applied);
}

/* The rest is for holders of the commit lock. */

/* Passes durable drops on to the upkeep. */
void dd_drops_pass_on(struct dd_meta *meta, struct list_head *drops);
/*
 * Takes a page out of the tree and the cache, if it is durably empty and only the caller uses it.
 * Its parent is then to be written.
 */
bool dd_map_unhook(struct dd_meta *meta, struct dd_page *page, struct dd_page *parent);
/* Copies a page as it may be written, and leaves it as dirty as it is. */
void dd_map_copy(struct dd_page *page, void *copy);
/* Gives a page, which is not fresh, the block that durably has its copy, and returns the old one. */
u64 dd_map_repoint(struct dd_page *page, struct dd_page *parent, u64 block);
/* Starts to write the upper pages that are listed by in_commit, and empties the list. */
void dd_map_write_parents(struct dd_meta *meta, struct list_head *parents);

/* Starts to write all fresh pages, empty, and moves them to @fresh. */
void dd_map_write_fresh(struct dd_meta *meta, struct list_head *fresh);
/* Once those are durable: writes and flushes the pointers to them. */
int dd_map_link_fresh(struct dd_meta *meta, struct list_head *fresh);
/* Puts back what the disk holds of a leaf. */
void dd_map_revert(struct dd_meta *meta, struct dd_page *leaf);
void dd_drop_free(struct dd_meta *meta, struct dd_drop *drop);
void dd_drops_forget(struct dd_meta *meta, struct list_head *drops);

#endif
