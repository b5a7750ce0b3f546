/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What messages ask the volume to do with its own data. Each step is a write with no bio: it
 * takes the same locks and references, and goes through the same commit. The caller holds the
 * state lock, and waits. A step has at most DD_STEP_BLOCKS blocks.
 */
#ifndef DD_TASK_H
#define DD_TASK_H

#include <dm-dedup/flaws.h>
#include <dm-dedup/protocol.h>

struct dd_volume;

/* Fills @letters with each block's outcome; see protocol.h. */
int dd_task_share(struct dd_volume *vol, const struct dd_share_run *run, char *letters);
int dd_task_move(struct dd_volume *vol, u64 first, unsigned int count);
int dd_task_unshare(struct dd_volume *vol, u64 first, unsigned int count);
/* The ranges do not overlap, and each lies within a leaf. */
int dd_task_clone(struct dd_volume *vol, u64 from, u64 to, unsigned int count);

/* inspect.c. What these find goes into the record of bad blocks. */

struct dd_inspected {
	u64 logical;
	u64 physical;
	u64 fingerprint;
	bool protect;
	bool checked;		/* it is bad, or there was a fingerprint to compare with */
	bool unrecorded;
	enum dd_flaw flaw;
};

typedef void dd_report_fn(const struct dd_inspected *block, void *context);

/*
 * Reports each mapped block among up to DD_COMPARE_BLOCKS of one leaf. Reads those with no
 * trusted fingerprint, and renews it; with @verify reads them all. Returns how many it read.
 */
int dd_inspect(struct dd_volume *vol, u64 first, unsigned int count, bool verify,
	       dd_report_fn *report, void *context);
/* Verifies physical blocks: @first is a multiple of DD_COMPARE_BLOCKS, and @wanted has a bit for each. */
int dd_inspect_physical(struct dd_volume *vol, u64 first, u64 wanted, dd_report_fn *report,
			void *context);

/* For a reader, under its range lock: gives -EIO unless these physical blocks are as written. */
int dd_check_stored(struct dd_volume *vol, u64 first, unsigned int count);

#endif
