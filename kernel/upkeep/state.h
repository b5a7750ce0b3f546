/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The state of the layer that tidies up behind the commits. Each part's header states its contract. */
#ifndef DD_UPKEEP_STATE_H
#define DD_UPKEEP_STATE_H

#include "meta/cache.h"
#include "meta/schedule.h"

/* A row holds the counts of one count page, in as few bits as its largest needs; see tally.c. */
struct dd_tally {
	u64 group;
	u32 ledger;
	unsigned long rows[2][DD_COUNT_PAGES];	/* by use */
};

struct dd_tallies {
	struct mutex lock;		/* guards the rest; taken before a leaf's */
	struct dd_tally *groups;	/* in order */
	unsigned int size;
	unsigned int last;		/* the one that was used last */
	u64 bytes;
	u64 budget;
};

struct dd_recount {
	u64 suspects;			/* found so far */
	u64 cleared;
	u64 next_group;			/* no suspect lies before it */
	unsigned int scan;		/* the present one's number */
	u64 pages_scanned;
	struct dd_tallies tallies;
};

#define DD_PRUNE_PAGES 512

struct dd_prune {
	unsigned int count;
	struct dd_page *pages[DD_PRUNE_PAGES];
	struct dd_page *parents[DD_PRUNE_PAGES];
};

struct dd_logbook {
	struct mutex lock;		/* held to save it, and taken before the commit lock */
	void *page;
};

struct dd_upkeep {
	struct dd_base *base;
	struct dd_meta *meta;

	/* Held for the chores, and so to apply drops and to write tables. Guards the next four. */
	struct mutex lock;
	bool at_rest;			/* every group has been closed, and must stay so */
	struct dd_pageout pageout;
	struct dd_fetch fetch;
	struct dd_prune prune;

	struct dd_logbook logbook;

	/* The rest belongs to the thread that recounts and sweeps. */
	struct task_struct *thread;
	struct dd_recount recount;
	struct dd_fetch survey_fetch;
	bool sweeping;			/* it has a sweep to make, or the trunk to load */
	bool has_swept;
};

/* How many of @most pages to have in flight at once: a flush may have to wait for them all. */
static inline unsigned int dd_upkeep_depth(struct dd_upkeep *upkeep, unsigned int most)
{
	return dd_commits_are_awaited(upkeep->meta) ? min(most, 8U) : most;
}

#endif
