/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The directory of groups, and the marks that let counts and fingerprints be written lazily.
 *
 * A request marks a group before it changes what the mark stands for, and the next commit makes
 * the mark durable before anything that depends on it. A directory page has a bit for each group:
 *
 *   marked    it has a flag set by this run; such a page is active, and stays in memory
 *   suspect   it was open when the page was read, so a crash left it so
 *   shared    it has more references than plain and packed blocks, so some block may have several
 *   touched   a request has relied on its mark in this cohort
 *   opened    it is open and touched, so a request need not take the page's lock to make it so
 *   guarded   likewise, an overwrite in it needs nothing more for its fingerprint's sake
 *   unsynced  its mark is not on its way to the disk yet
 *   syncing   it is, but has not been flushed
 *
 * Requests keep no hold on their groups. They run inside a cohort instead: once the previous
 * cohort has drained, and a commit and its drops have followed, a group not touched in this one is at rest.
 */
#ifndef DD_GROUP_H
#define DD_GROUP_H

#include <dm-dedup/layout.h>

#include "meta/cache.h"

/* Holds the pages last used, since neighbouring blocks mostly need the same. Start from zeros. */
struct dd_cursor {
	struct dd_page *directory;
	struct dd_page *table;
	bool holds_directory;
	bool nowait;		/* whatever would wait for I/O or memory gives -EAGAIN instead */
	bool background;	/* nobody is waiting for its user */
	bool evacuates;		/* it takes the room that is kept for what lies in the tail */
};

struct dd_delta {
	int data;
	int tree;
	int references;
	int tables;
	int ledger;
	int pack_blocks;
	int packed_blocks;
};

int dd_groups_init(struct dd_groups *groups);
void dd_groups_destroy(struct dd_groups *groups);
void dd_groups_load(struct dd_meta *meta);
/* While nothing else runs: forgets the sums, which the recount then makes again. */
void dd_groups_unsum(struct dd_meta *meta);

/* Neither sleeps. Each CPU counts those who have entered on it. */
atomic_t *dd_cohort_enter(struct dd_meta *meta);

static inline void dd_cohort_leave(atomic_t *cohort)
{
	atomic_dec_return_release(cohort);
}

bool dd_cohort_has_drained(struct dd_meta *meta);

void dd_cursor_release(struct dd_meta *meta, struct dd_cursor *cursor);
/* Points the cursor at a group's directory page, which the functions below expect. */
int dd_group_seek(struct dd_meta *meta, struct dd_cursor *cursor, u64 group);
/* Then points it at one of that group's table pages. @fill gets the directory page. */
int dd_cursor_table(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_page_id id,
		    dd_fill_fn *fill);
/* Adds a directory page. */
void dd_groups_extend(struct dd_meta *meta);
/*
 * While nothing else runs, these forget the groups from @first on, which are closed, empty, and have so many
 * tables. The first blanks those whose directory page stays. The second follows it, under the commit lock.
 */
int dd_groups_blank(struct dd_meta *meta, u64 first);
int dd_groups_cut(struct dd_meta *meta, u64 first, u64 tables);

static inline u64 dd_group_bit(u64 group)
{
	return BIT_ULL(group % DD_DIRECTORY_GROUPS);
}

/* Whether a plain or a packed block can hold data, and the directory has come that far. */
bool dd_groups_reach(struct dd_meta *meta, dd_physical_t block);
struct dd_descriptor dd_group_descriptor(struct dd_page *directory, u64 group);
bool dd_group_is_suspect(struct dd_cursor *cursor, u64 group);
/* For a group that is not suspect. */
static inline bool dd_group_may_share(struct dd_cursor *cursor, u64 group)
{
	return READ_ONCE(cursor->directory->dir.shared) & dd_group_bit(group);
}

/* Blocks that can be allocated: none in a suspect group. */
unsigned int dd_group_free(struct dd_meta *meta, struct dd_cursor *cursor, u64 group,
			   enum dd_use use);
u64 dd_groups_free(struct dd_meta *meta, enum dd_use use);
/* The same with what the suspect groups seem to have. */
u64 dd_groups_free_at_best(struct dd_meta *meta, enum dd_use use);

/* Seeks, and opens the group unless it is suspect, which it then stays. Only within a cohort. */
int dd_group_open(struct dd_meta *meta, struct dd_cursor *cursor, u64 group);

/* These three need the directory page locked. */
void dd_group_mark(struct dd_meta *meta, struct dd_page *directory, u64 group, u32 flag);
/* Has the next commit write a change that, like a mark, others wait for. */
void dd_group_unsync(struct dd_meta *meta, struct dd_page *directory, u64 group);
int dd_group_account(struct dd_meta *meta, struct dd_page *directory, u64 group,
		     struct dd_delta delta);

static inline bool dd_group_is_synced(const struct dd_page *directory, u64 group)
{
	return !((directory->dir.unsynced | directory->dir.syncing) & dd_group_bit(group));
}

/*
 * A cluster's member allocates, overwrites and discards only in the groups that it has been granted,
 * and reads elsewhere only what it borrows. Which those are is for the tools to say.
 */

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
/* Says no if the directory cannot be read, so seek first where a wrong no would do harm. */
bool dd_block_is_foreign(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block);
/* Gives -EBUSY if the group is suspect, or would become foreign with a block that is not pinned. */
int dd_group_set_grant(struct dd_meta *meta, struct dd_page *directory, u64 group,
		       enum dd_grant grant);

/* The next four are for holders of the commit lock. */

/* Starts to write the changed directory pages. After the flush, report them synced. */
void dd_groups_write(struct dd_meta *meta, struct list_head *copied);
void dd_groups_synced(struct dd_meta *meta, struct list_head *copied);
/* Does both, with the flush. */
int dd_groups_sync(struct dd_meta *meta);
/* Unmarks the groups at rest, or all, whose tables must be durable, and starts a new cohort. */
int dd_groups_close(struct dd_meta *meta, bool all);

/* Whether the directory pages of marked groups take too much of the cache. */
bool dd_groups_are_crowded(struct dd_meta *meta);

/* For the recount: adds the next unsummed page to the sums, and returns its suspects' number. */
int dd_groups_sum_page(struct dd_meta *meta);
/* While nothing else runs, and all groups are closed. Sync the directory, and then unsum it. */
void dd_group_suspect(struct dd_meta *meta, struct dd_page *directory, u64 group);
/* Lifts suspicion from a group whose rebuilt count pages have been written. */
void dd_group_clear(struct dd_meta *meta, struct dd_page *directory, u64 group,
		    const struct dd_descriptor *rebuilt);

#endif
