/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The policies: which duplicates to share, and who gets the memory. They decide and do nothing,
 * with integers only and no locks, so they are tested natively.
 */
#ifndef DM_DEDUP_POLICY_H
#define DM_DEDUP_POLICY_H

#include "settings.h"

DD_BEGIN_DECLS

/* Select-Dedupe, after "POD: Performance Oriented I/O Deduplication for Primary Storage Systems". */

/* What is known of each block of a write. */
enum dd_likeness {
	DD_LIKE_NOTHING,	/* unique, or to be written all the same */
	DD_LIKE_ZEROS,		/* neither joins nor ends a run */
	DD_LIKE_FIRST,		/* a duplicate that starts a run */
	DD_LIKE_NEXT,		/* a duplicate stored right after the one before, or the same again */
};

enum dd_category {
	DD_CATEGORY_UNIQUE,
	DD_CATEGORY_I,		/* all duplicates, in one run */
	DD_CATEGORY_II,		/* otherwise, with only runs shorter than the threshold */
	DD_CATEGORY_III,	/* otherwise, with a run that reaches it */
};

struct dd_selection {
	enum dd_category category;
	unsigned int runs;
	unsigned int duplicates;
};

struct dd_bounds {
	unsigned int threshold;	/* the shortest run that is shared in any write */
	unsigned int pieces;	/* the most runs of a write of only duplicates that `select` removes */
};

/* Changes the duplicates that are not to be shared into DD_LIKE_NOTHING. */
struct dd_selection dd_select(enum dd_policy policy, struct dd_bounds bounds, __u8 *likeness,
			      unsigned int blocks);

/* The automatic bounds on disks, from what a stream has done of late. */

#define DD_LONGEST_RUN		64U	/* longer ones count as this long */
#define DD_INITIAL_THRESHOLD	16U

struct dd_run_lengths {
	__u64 reads;
	__u64 read_blocks;
	__u64 writes;
	__u64 duplicate_runs;
	__u64 duplicate_blocks;
	__u64 write_blocks;
};

struct dd_bounds dd_automatic_bounds(enum dd_policy policy, const struct dd_run_lengths *seen);

/* iCache: the boundary between the index and the read cache. */

struct dd_ghost_hits {
	__u64 index;
	__u64 reads;
	__u64 interval;		/* the requests in which they were counted */
	__u64 metadata;
};

/* What so many ghosts in a write of @blocks would have saved a hard disk, counted in reads. */
unsigned int dd_ghost_worth(unsigned int ghosts, unsigned int blocks);

/* Both return the index's bytes out of @budget. Each side keeps at least a sixteenth. */
__u64 dd_icache_start(__u64 budget);
__u64 dd_icache_move(__u64 budget, __u64 index_bytes, const struct dd_ghost_hits *hits);

/*
 * The summaries of metadata are a third party, which borrows from those two as it grows. These
 * return the most that it may borrow of their @budget: at first, and when it has borrowed @loan.
 */
__u64 dd_credit_start(__u64 budget);
__u64 dd_credit_move(__u64 budget, __u64 credit, __u64 loan, const struct dd_ghost_hits *hits);

/* A stream's temporal locality: the share of its blocks that were written recently before. */

#define DD_SHARE_ONE 65536U

/* Blocks are sampled by fingerprint, one in 1 << level, so a duplicate is sampled with its twin. */
struct dd_locality_sample {
	__u64 blocks;
	__u64 sampled;
	__u64 sampled_new;	/* those not seen before */
};

/* In units of DD_SHARE_ONE. */
__u32 dd_estimate_locality(const struct dd_locality_sample *sample, unsigned int level);

/* Double exponential smoothing. Start from zeros. */
struct dd_trend {
	__s64 level;
	__s64 slope;
};

/* Takes an observation below 2^40, and returns the prediction for the next. */
__u64 dd_predict(struct dd_trend *trend, __u64 observed);

/* A stream's claim on the index, from the duplicates predicted among its @blocks of an interval. */
__u32 dd_stream_weight(__u64 duplicates, __u64 blocks);

/* Whether enough of a stream's blocks have been sampled, and hardly any of them were duplicates. */
bool dd_lacks_locality(const struct dd_locality_sample *sample, unsigned int level);
/* Whether a stream that lacks it is kept out of a full index, given the greatest weight of any. */
bool dd_is_outweighed(__u32 weight, __u32 greatest);

/* The stream with the most entries for its weight, which is next to lose one. -1 if none has any. */
int dd_choose_victim(const __u32 *entries, const __u32 *weights, unsigned int streams);

/* How `memory` is divided. */

struct dd_memory_shares {
	__u64 metadata;		/* whole pages */
	__u64 summaries;	/* what they have without borrowing */
	__u64 caches;		/* the index and the read cache */
	__u64 samples;
	__u64 neighbours;
	__u64 locality;
	__u64 index_ghosts;
	__u64 read_ghosts;
	__u64 heat;
};

struct dd_memory_shares dd_share_memory(__u64 memory);
/* `memory auto`, for a data device and a host of so many bytes. */
__u64 dd_auto_memory(__u64 device, __u64 ram);

DD_END_DECLS

#endif
