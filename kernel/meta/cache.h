/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The cache of metadata pages. It reads on demand and evicts only clean, unused pages; the commit
 * and the upkeep write. A page's lock is never held across I/O, so map() may take it.
 *
 * Lock order: count or fingerprint page, then directory page or the index. No two map pages are
 * locked together.
 */
#ifndef DD_CACHE_H
#define DD_CACHE_H

#include <linux/mempool.h>
#include <linux/mutex.h>
#include <linux/rbtree.h>

#include <dm-dedup/format.h>

#include "meta/state.h"

struct dd_page {
	struct rb_node node;		/* these three under the shard's lock */
	struct list_head lru;
	unsigned int users;
	int state;			/* 1 while loading, then 0 or an error */
	bool spent;			/* it is evicted early, unless someone wants it again */
	struct dd_page_id id;
	u64 block;

	struct mutex lock;		/* guards the data, the flags and the union */
	void *data;
	bool is_dirty;
	bool in_writing;		/* a copy of it is not durable yet; cleared without the lock */
	bool condensed;			/* a summary has been tried since it last changed */
	struct list_head dirty;
	struct list_head in_commit;	/* belongs to whoever is writing it */

	union {
		struct {
			struct list_head drops;	/* references that its next commit releases */
			struct list_head fresh;
			struct dd_page *parent;	/* held while this page is fresh */
			struct list_head empty;	/* under the map's lock */
			u8 changed;		/* a bit for each sector, since it was last copied */
			u8 copied;		/* the same of that copy, which its writer owns */
			u8 unsound;		/* and of those that are bad on disk; see salvage.h */
		} map;
		/* A bit for each group; see group.h. */
		struct {
			u64 suspect;
			u64 shared;
			u64 marked;
			u64 touched;
			u64 opened;
			u64 guarded;
			u64 unsynced;
			u64 syncing;
			struct list_head active;
			seqcount_t trust;	/* raised around a change of which pages are stale */
		} dir;
		bool is_replacement;	/* of a fingerprint page that was unsound on disk */
	};
};

int dd_cache_init(struct dd_cache *cache);
/* Frees every page, used or not. */
void dd_cache_destroy(struct dd_cache *cache);
void dd_cache_set_limit(struct dd_meta *meta, unsigned long pages);
void dd_cache_evict_unused(struct dd_meta *meta);
/* How many pages may be beyond eviction's reach. */
unsigned long dd_cache_dirty_limit(const struct dd_cache *cache);
/* Whether a write may hold a leaf for as long as its I/O takes. If not, waits until it may. */
int dd_cache_afford_hold(struct dd_meta *meta, bool nowait);

/*
 * Fills page->data. Whoever else wants the page waits, so the answer cannot go out of date. After
 * -ESTALE, each of those tries for itself.
 */
typedef int dd_fill_fn(struct dd_meta *meta, struct dd_page *page, void *context);

/* Returns the page if that takes no waiting, else NULL. */
struct dd_page *dd_page_peek(struct dd_meta *meta, struct dd_page_id id);
/* Returns the page or an error. May wait for I/O and for memory. */
struct dd_page *dd_page_get(struct dd_meta *meta, struct dd_page_id id, u64 block,
			    dd_fill_fn *fill, void *context);
void dd_page_hold(struct dd_meta *meta, struct dd_page *page);
/* Takes NULL too. */
void dd_page_put(struct dd_meta *meta, struct dd_page *page);
/* Succeeds if the caller is the only user. Nobody finds the page from then on. */
bool dd_page_detach(struct dd_meta *meta, struct dd_page *page);

static inline void dd_page_spend(struct dd_page *page)
{
	WRITE_ONCE(page->spent, true);
}

/* With the page locked, or where a no does no harm. */
static inline bool dd_page_is_durable(const struct dd_page *page)
{
	return !data_race(page->is_dirty) && !smp_load_acquire(&page->in_writing);
}

/* For fill functions. A page that is not sound makes the volume read-only. */
int dd_page_read(struct dd_meta *meta, struct dd_page *page);
int dd_page_check(struct dd_meta *meta, const void *data, u64 block, struct dd_page_id id);

#define DD_FETCH_PAGES 64U

/* Pages that are read ahead together. It is best effort: what fails is left to dd_page_get(). */
struct dd_fetch {
	unsigned int count;
	struct dd_page *pages[DD_FETCH_PAGES];
};

/* How many pages one fetch may take. */
unsigned int dd_fetch_limit(struct dd_meta *meta);
/*
 * Returns the page, unless it is cached or memory is short. Others wait for it from now on, so the
 * caller waits for nothing until it has set page->block, or left that 0, and run the fetch.
 */
struct dd_page *dd_fetch_add(struct dd_meta *meta, struct dd_fetch *fetch, struct dd_page_id id);
void dd_fetch_run(struct dd_meta *meta, struct dd_fetch *fetch);
/* Until this, the pages stay cached. */
void dd_fetch_end(struct dd_meta *meta, struct dd_fetch *fetch);
/* The same for pages whose use is still to come. */
void dd_fetch_keep(struct dd_meta *meta, struct dd_fetch *fetch);

/* With the page locked. */
void dd_page_dirty(struct dd_meta *meta, struct dd_page *page, enum dd_dirty_list list);

/*
 * For a writer, in this order: take a list; under each page's lock, copy it and move it to a
 * list of copied pages; once they are written, release that list.
 */
void dd_dirty_take(struct dd_meta *meta, enum dd_dirty_list list, struct list_head *pages);
/* The same for no more than the @most that have been dirty for longest. */
void dd_dirty_take_oldest(struct dd_meta *meta, enum dd_dirty_list list, unsigned int most,
			  struct list_head *pages);
void dd_page_snapshot(struct dd_page *page, void *copy, struct list_head *copied);
void dd_dirty_release(struct dd_meta *meta, struct list_head *copied);
/* Gives back what was taken and not copied. */
void dd_dirty_return(struct dd_meta *meta, enum dd_dirty_list list, struct list_head *pages);
bool dd_dirty_any(struct dd_meta *meta, enum dd_dirty_list list);

#endif
