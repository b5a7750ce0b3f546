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
				    unsigned int blocks, bool *has_unique)
{
	struct dd_selection selection = { DD_CATEGORY_UNIQUE, 0, 0 };
	bool has_long_run = false;
	unsigned int at = 0, length;

	while (at < blocks) {
		if (!is_duplicate(likeness[at])) {
			*has_unique |= likeness[at++] == DD_LIKE_NOTHING;
			continue;
		}
		at = measure_run(likeness, at, blocks, &length);
		selection.runs++;
		selection.duplicates += length;
		has_long_run |= length >= threshold;
	}
	if (selection.runs == 1 && !*has_unique)
		selection.category = DD_CATEGORY_I;
	else if (selection.runs)
		selection.category = has_long_run ? DD_CATEGORY_III : DD_CATEGORY_II;
	return selection;
}

struct dd_selection dd_select(enum dd_policy policy, struct dd_bounds bounds, __u8 *likeness,
			      unsigned int blocks)
{
	bool has_unique = false;
	const struct dd_selection selection = classify(bounds.threshold, likeness, blocks, &has_unique);
	unsigned int at = 0;

	if (policy == DD_POLICY_FULL ||
	    (policy == DD_POLICY_SELECT && !has_unique && selection.runs <= bounds.pieces))
		return selection;

	while (at < blocks) {
		unsigned int end = at + 1, length = 0;

		if (is_duplicate(likeness[at]))
			end = measure_run(likeness, at, blocks, &length);
		for (; at < end; at++)
			if (is_duplicate(likeness[at]) &&
			    (length < bounds.threshold || policy == DD_POLICY_OFF))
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

static unsigned int within_limits(__u64 threshold)
{
	return threshold < 2 ? 2 : threshold > DD_LONGEST_RUN ? DD_LONGEST_RUN : (unsigned int)threshold;
}

/* SLADE's: the lengths of the runs and of the reads, weighted by the writes and the reads. */
static unsigned int balanced_threshold(const struct dd_run_lengths *seen)
{
	__u64 sum;

	if (!seen->duplicate_runs || !seen->writes)
		return DD_INITIAL_THRESHOLD;
	sum = seen->writes * mean_length(seen->duplicate_blocks, seen->duplicate_runs);
	if (seen->reads)
		sum += seen->reads * mean_length(seen->read_blocks, seen->reads);
	return within_limits((sum / (seen->reads + seen->writes) + 8) / 16);
}

/*
 * A run in a write that is still made saves no request, and its two ends break the reads that cross
 * them. So it must be as long as two reads. A few reads are assumed, until real ones outweigh them.
 */
static unsigned int threshold_for_reads(const struct dd_run_lengths *seen)
{
	return within_limits((2 * seen->read_blocks + 4 * DD_INITIAL_THRESHOLD) / (seen->reads + 4));
}

/*
 * Removing a write saves one request, and each piece after the first costs one whenever the data is
 * read. That is as often as the stream reads what it writes, but at least once in eight times.
 */
static unsigned int pieces_worth_a_write(const struct dd_run_lengths *seen)
{
	return (unsigned int)(1 + seen->write_blocks / (seen->read_blocks + seen->write_blocks / 8 + 1));
}

struct dd_bounds dd_automatic_bounds(enum dd_policy policy, const struct dd_run_lengths *seen)
{
	if (policy == DD_POLICY_IDEDUP)
		return (struct dd_bounds){ balanced_threshold(seen), 1 };
	return (struct dd_bounds){ threshold_for_reads(seen), pieces_worth_a_write(seen) };
}
