// SPDX-License-Identifier: GPL-2.0-or-later
/* Who gets the memory: its fixed shares, the index against the read cache, and the streams. */
#include <dm-dedup/policy.h>

struct dd_memory_shares dd_share_memory(__u64 memory)
{
	const __u64 unit = memory / 256;
	struct dd_memory_shares shares = {
		.metadata = 40 * unit,
		.summaries = 8 * unit,
		.samples = 10 * unit,
		.neighbours = 6 * unit,
		.locality = 4 * unit,
		.index_ghosts = 2 * unit,
		.read_ghosts = unit / 2,
		.heat = 2 * unit,
	};

	shares.caches = memory - shares.metadata - shares.summaries - shares.samples -
			shares.neighbours - shares.locality - shares.index_ghosts -
			shares.read_ghosts - shares.heat;
	return shares;
}

/* 256 MiB for each TiB, within a sixteenth of RAM, in whole MiB. */
__u64 dd_auto_memory(__u64 device, __u64 ram)
{
	const __u64 least = 64, wanted = device >> 32, most = ram >> 24;
	const __u64 mib = wanted < most ? wanted : most;

	return (mib > least ? mib : least) << 20;
}

/* How far a boundary moves toward the side with more hits. */
static __u64 step_for(__u64 budget, __u64 more, __u64 fewer, __u64 interval)
{
	/* The last term keeps a few stray hits from taking a whole step. */
	const __u64 evidence = more + fewer + interval / 64 + 1;

	return budget / 16 / 256 * (256 * (more - fewer) / evidence);
}

/* The write counts as two reads, being one on a disk and four on RAID5, and 32 blocks as one more. */
unsigned int dd_ghost_worth(unsigned int ghosts, unsigned int blocks)
{
	return (unsigned int)(((__u64)ghosts * (64 + blocks) + 16 * blocks) / (32 * blocks));
}

/* A byte of index saves more I/O than a byte of data, and the page cache above holds data too. */
__u64 dd_icache_start(__u64 budget)
{
	return budget / 5 * 4;
}

/*
 * Each step throws away what one side holds. So where the hits are nearly even, and their difference
 * is mostly chance, the step shrinks once more by their ratio.
 */
static __u64 damped_step_for(__u64 budget, __u64 more, __u64 fewer, __u64 interval)
{
	const __u64 lead = more ? 256 * (more - fewer) / more : 0;

	return step_for(budget, more, fewer, interval) / 256 * lead;
}

__u64 dd_icache_move(__u64 budget, __u64 index_bytes, const struct dd_ghost_hits *hits)
{
	/* The index's ghosts stand for half as much memory as the read cache's. */
	const __u64 index = 2 * hits->index, floor = budget / 16;
	const bool grow = index > hits->reads;
	const __u64 step = grow ? damped_step_for(budget, index, hits->reads, hits->interval) :
				  damped_step_for(budget, hits->reads, index, hits->interval);

	if (grow)
		index_bytes += step;
	else
		index_bytes -= step < index_bytes ? step : index_bytes;
	if (index_bytes < floor)
		return floor;
	return index_bytes > budget - floor ? budget - floor : index_bytes;
}

__u64 dd_credit_start(__u64 budget)
{
	return budget / 2;
}

__u64 dd_credit_move(__u64 budget, __u64 credit, __u64 loan, const struct dd_ghost_hits *hits)
{
	/* Its miss is a read in front of a request, while the index mostly misses runs of blocks. */
	const __u64 own = 8 * hits->metadata, most = budget - budget / 8;
	const __u64 rival = hits->index > hits->reads ? hits->index : hits->reads;
	__u64 step;

	if (own > rival) {
		credit += step_for(budget, own, rival, hits->interval);
		return credit < most ? credit : most;
	}
	if (own == rival || !loan)
		return credit;
	step = step_for(budget, rival, own, hits->interval);
	return loan > step ? loan - step : 0;
}

/*
 * The share of duplicates in the sample is the best estimate, unless a few blocks occur very often:
 * then it hangs on whether those were sampled. The number of new blocks does not, so when the
 * sample is further from its expected size than chance allows, that size is used instead.
 */
__u32 dd_estimate_locality(const struct dd_locality_sample *sample, unsigned int level)
{
	const __u64 expected = sample->blocks >> level;
	const __u64 off = sample->sampled > expected ? sample->sampled - expected :
						       expected - sample->sampled;
	const __u64 size = off >> 32 || off * off > 9 * expected ? expected : sample->sampled;

	if (sample->sampled_new >= size)
		return 0;
	return (__u32)((size - sample->sampled_new) * DD_SHARE_ONE / size);
}

__u64 dd_predict(struct dd_trend *trend, __u64 observed)
{
	const __s64 before = trend->level, scaled = (__s64)observed * 256;
	__s64 next;

	trend->level = (scaled + 3 * (before + trend->slope)) / 4;
	trend->slope = (trend->level - before + 7 * trend->slope) / 8;
	next = (trend->level + trend->slope + 128) / 256;
	return next > 0 ? (__u64)next : 0;
}

/* With a sliver of the index, any stream still finds what repeats at once. */
__u32 dd_stream_weight(__u64 duplicates, __u64 blocks)
{
	const __u64 weight = 16 * duplicates + blocks / 16 + 1;

	return weight >> 32 ? ~0U : (__u32)weight;
}

bool dd_lacks_locality(const struct dd_locality_sample *sample, unsigned int level)
{
	return sample->sampled >= 128 && dd_estimate_locality(sample, level) < DD_SHARE_ONE / 100;
}

bool dd_is_outweighed(__u32 weight, __u32 greatest)
{
	return weight < greatest / 16;
}

int dd_choose_victim(const __u32 *entries, const __u32 *weights, unsigned int streams)
{
	__u64 most_entries = 0, its_weight = 1;
	unsigned int stream;
	int victim = -1;

	for (stream = 0; stream < streams; stream++) {
		const __u64 weight = DD_LOAD(weights[stream]);

		if (entries[stream] &&
		    (victim < 0 || entries[stream] * its_weight > most_entries * weight)) {
			victim = (int)stream;
			most_entries = entries[stream];
			its_weight = weight;
		}
	}
	return victim;
}
