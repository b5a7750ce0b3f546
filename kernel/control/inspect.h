/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Checks and renews stored fingerprints, and puts what it finds into the record of bad blocks. What is
 * read here belongs with what is stored only while every write is kept off the block: by a shared
 * range lock on an entry that points to it, or by a bar on the physical block.
 */
#ifndef DD_INSPECT_H
#define DD_INSPECT_H

#include <dm-dedup/flaws.h>

#include "control/state.h"

struct dd_inspected {
	dd_logical_t logical;
	dd_physical_t physical;
	u64 fingerprint;
	bool in_use;
	bool trusted;		/* the stored fingerprint is known, and more than a hint */
	bool protect;
	bool checked;		/* it is bad, or there was a fingerprint to compare with */
	bool unrecorded;
	unsigned int tail;	/* in a scrub, the other blocks of the pack that this one heads */
	enum dd_flaw flaw;
};

typedef void dd_report_fn(const struct dd_inspected *found, void *context);

/*
 * Reports each plain or packed block among up to DD_COMPARE_BLOCKS of one leaf. Reads those with no
 * trusted fingerprint, and renews it; with @verify reads them all. Returns how many it read.
 */
int dd_inspect(struct dd_control *control, dd_logical_t first, unsigned int count, bool verify,
	       dd_report_fn *report, void *context);
/* Verifies physical blocks: @first is a multiple of DD_COMPARE_BLOCKS, and @wanted has a bit for each. */
int dd_inspect_physical(struct dd_control *control, dd_physical_t first, u64 wanted,
			dd_report_fn *report, void *context);

#endif
