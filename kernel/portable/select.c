// SPDX-License-Identifier: GPL-2.0-or-later
/* Which duplicates of a write are worth sharing. */
#include <dm-dedup/policy.h>

static bool is_duplicate(__u8 likeness)
{
	return likeness == DD_LIKE_FIRST || likeness == DD_LIKE_NEXT;
}

/* Returns the end of the run that starts at @first. */
static unsigned int measure_run(const __u8 *likeness, unsigned int first, unsigned int blocks,
				unsigned int *length)
{
	unsigned int end;

	*length = 1;
	for (end = first + 1; end < blocks; end++) {
		if (likeness[end] == DD_LIKE_NEXT)
			++*length;
		else if (likeness[end] != DD_LIKE_ZEROS)
			break;
	}
	return end;
}

static struct dd_selection classify(unsigned int threshold, const __u8 *likeness,
				    unsigned int blocks)
{
	struct dd_selection selection = { DD_CATEGORY_UNIQUE, 0, 0 };
	bool has_unique = false, has_long_run = false;
	unsigned int at = 0, length;

	while (at < blocks) {
		if (!is_duplicate(likeness[at])) {
			has_unique |= likeness[at++] == DD_LIKE_NOTHING;
			continue;
		}
		at = measure_run(likeness, at, blocks, &length);
		selection.runs++;
		selection.duplicates += length;
		has_long_run |= length >= threshold;
	}
	if (selection.runs == 1 && !has_unique)
		selection.category = DD_CATEGORY_I;
	else if (selection.runs)
		selection.category = has_long_run ? DD_CATEGORY_III : DD_CATEGORY_II;
	return selection;
}

struct dd_selection dd_select(enum dd_policy policy, unsigned int threshold, __u8 *likeness,
			      unsigned int blocks)
{
	const struct dd_selection selection = classify(threshold, likeness, blocks);
	unsigned int at = 0;

	if (policy == DD_POLICY_FULL ||
	    (policy == DD_POLICY_SELECT && selection.category == DD_CATEGORY_I))
		return selection;

	while (at < blocks) {
		unsigned int end = at + 1, length = 0;

		if (is_duplicate(likeness[at]))
			end = measure_run(likeness, at, blocks, &length);
		for (; at < end; at++)
			if (is_duplicate(likeness[at]) &&
			    (length < threshold || policy == DD_POLICY_OFF))
				likeness[at] = DD_LIKE_NOTHING;
	}
	return selection;
}

/* In sixteenths of a block. */
static __u64 mean_length(__u64 blocks, __u64 runs)
{
	const __u64 mean = 16 * blocks / runs;

	return mean < 16ULL * DD_LONGEST_RUN ? mean : 16ULL * DD_LONGEST_RUN;
}

unsigned int dd_balanced_threshold(enum dd_policy policy, const struct dd_run_lengths *seen)
{
	__u64 sum, threshold;

	if (!seen->duplicate_runs || !seen->writes)
		return DD_INITIAL_THRESHOLD;
	sum = seen->writes * mean_length(seen->duplicate_blocks, seen->duplicate_runs);
	if (seen->reads)
		sum += seen->reads * mean_length(seen->read_blocks, seen->reads);
	threshold = (sum / (seen->reads + seen->writes) + 8) / 16;
	if (threshold < 2)
		threshold = 2;
	if (policy == DD_POLICY_IDEDUP || seen->write_blocks >= DD_BULK_WRITE * seen->writes ||
	    seen->reads >= 2 * seen->writes)
		return (unsigned int)threshold;

	/*
	 * A short write costs a disk at least what a read does, and twice that on RAID5. So a piece
	 * that may spare a write is worth a seek in a later read, until reads outnumber writes.
	 */
	if (seen->reads <= seen->writes)
		return 1;
	return (unsigned int)(1 + (threshold - 1) * (seen->reads - seen->writes) / seen->writes);
}
