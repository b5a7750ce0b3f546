// SPDX-License-Identifier: GPL-2.0-or-later
#include "lookup/index.h"
#include "lookup/sketches.h"
#include "lookup/stream.h"

/* Past these, old observations count half. */
#define RUNS_REMEMBERED		1024
#define SAMPLES_REMEMBERED	512
/* The streams are weighed this often while the index turns over once. */
#define WEIGHINGS		16
#define IDLE_WEIGHINGS		64
#define MIN_INTERVAL		1024
/* A stream is told of its first requests at once, and later of so many, or so many blocks. */
#define EAGER_REPORTS		1024
#define REPORT_REQUESTS		64
#define REPORT_BLOCKS		256

int dd_streams_init(struct dd_streams *streams)
{
	unsigned int i;

	for (i = 0; i < DD_STREAMS; i++)
		spin_lock_init(&streams->stream[i].lock);
	mutex_init(&streams->weigh_lock);
	streams->views = alloc_percpu(struct dd_stream_views);
	return streams->views ? 0 : -ENOMEM;
}

void dd_streams_destroy(struct dd_streams *streams)
{
	free_percpu(streams->views);
}

static struct dd_stream_totals totals_of(struct dd_lookup *lookup, unsigned int number)
{
	struct dd_stream_totals sum = {};
	unsigned int cpu;

	for_each_possible_cpu(cpu) {
		const struct dd_stream_totals *own =
			&per_cpu_ptr(lookup->streams.views, cpu)->of[number].totals;

		sum.reads += READ_ONCE(own->reads);
		sum.writes += READ_ONCE(own->writes);
		sum.hashed += READ_ONCE(own->hashed);
		sum.deduplicated += READ_ONCE(own->deduplicated);
	}
	return sum;
}

void dd_stream_reset(struct dd_lookup *lookup, unsigned int number)
{
	struct dd_stream *stream = &lookup->streams.stream[number];

	spin_lock(&stream->lock);
	memset(&stream->state, 0, sizeof(stream->state));
	stream->forgotten = totals_of(lookup, number);
	clear_bit(number, lookup->streams.barred);
	spin_unlock(&stream->lock);
}

/* Keeps the mean, which halving a small count would not. */
static void shrink(u64 *sum, u64 *count, u64 to)
{
	*sum = to ? div64_u64(*sum * to, *count) : 0;
	*count = to;
}

static void age_runs(struct dd_run_lengths *runs)
{
	if (runs->reads + runs->writes < RUNS_REMEMBERED)
		return;
	shrink(&runs->read_blocks, &runs->reads, runs->reads / 2);
	shrink(&runs->write_blocks, &runs->writes, DIV_ROUND_UP_ULL(runs->writes, 2));
	if (runs->duplicate_runs >= 16) {
		runs->duplicate_blocks /= 2;
		runs->duplicate_runs /= 2;
	}
}

/* With the lock held. Ends an interval in which the stream wrote, and returns its next weight. */
static u32 predict_weight(struct dd_lookup *lookup, struct dd_stream *stream, unsigned int level)
{
	struct dd_locality_sample *sample = &stream->sample;
	u64 duplicates;
	u32 weight;

	lockdep_assert_held(&stream->lock);
	stream->locality = dd_estimate_locality(sample, level);
	if (sample->blocks >> level >= SAMPLES_REMEMBERED) {
		sample->blocks /= 2;
		sample->sampled /= 2;
		sample->sampled_new /= 2;
	}
	if (dd_setting(lookup->base, DD_SET_INDEX_POLICY) == DD_INDEX_TLC)
		duplicates = stream->interval_hits;
	else
		duplicates = stream->interval_blocks * stream->locality / DD_SHARE_ONE;
	weight = dd_stream_weight(dd_predict(&stream->trend, duplicates), stream->interval_blocks);
	stream->interval_blocks = 0;
	stream->interval_hits = 0;
	return weight;
}

/* An idle stream fades slowly: its writer may only have moved on, and still repeat its blocks. */
static u32 weigh(struct dd_lookup *lookup, unsigned int number, unsigned int level)
{
	struct dd_stream *stream = &lookup->streams.stream[number];
	u32 weight;

	spin_lock(&stream->lock);
	if (stream->interval_blocks)
		weight = predict_weight(lookup, stream, level);
	else
		weight = stream->weight - DIV_ROUND_UP_ULL(stream->weight, IDLE_WEIGHINGS);
	stream->weight = weight;
	spin_unlock(&stream->lock);
	return max(weight, 1U);
}

/* While the index has room, a stream's entries take nobody's place. */
static void admit(struct dd_lookup *lookup, unsigned int level, u32 greatest)
{
	const bool contested = dd_index_room(&lookup->index) < DD_FINGERPRINT_SLOTS;
	unsigned int i;

	for (i = 0; i < DD_STREAMS; i++) {
		struct dd_stream *stream = &lookup->streams.stream[i];
		bool barred;

		spin_lock(&stream->lock);
		barred = contested && dd_lacks_locality(&stream->sample, level) &&
			 dd_is_outweighed(stream->weight, greatest);
		if (barred != test_bit(i, lookup->streams.barred))
			change_bit(i, lookup->streams.barred);
		spin_unlock(&stream->lock);
	}
}

static void weigh_all(struct dd_lookup *lookup)
{
	const bool shared_list = dd_setting(lookup->base, DD_SET_INDEX_POLICY) == DD_INDEX_LRU;
	const u64 entries = dd_index_entries_in(READ_ONCE(lookup->budget.shares.caches));
	const unsigned int level = dd_locality_level(lookup);
	u32 greatest = 0;
	unsigned int i;

	atomic_long_set(&lookup->streams.until_weighing,
			max_t(u64, entries / WEIGHINGS, MIN_INTERVAL));
	for (i = 0; i < DD_STREAMS; i++) {
		const u32 weight = weigh(lookup, i, level);

		dd_index_set_weight(&lookup->index, i, shared_list ? 0 : weight);
		greatest = max(greatest, weight);
	}
	dd_index_set_weight(&lookup->index, DD_INDEX_SHARED_LIST, shared_list);
	admit(lookup, level, greatest);
}

static void report(struct dd_lookup *lookup, unsigned int number, const struct dd_stream_view *view)
{
	struct dd_stream *stream = &lookup->streams.stream[number];

	spin_lock(&stream->lock);
	if (stream->reports < EAGER_REPORTS)
		WRITE_ONCE(stream->reports, stream->reports + 1);
	stream->interval_blocks += view->blocks;
	stream->interval_hits += view->hits;
	stream->sample.blocks += view->blocks;
	stream->sample.sampled += view->sampled;
	stream->sample.sampled_new += view->sampled_new;
	stream->runs.reads += view->reads;
	stream->runs.read_blocks += view->read_blocks;
	stream->runs.writes += view->writes;
	stream->runs.write_blocks += view->blocks;
	stream->runs.duplicate_runs += view->runs;
	stream->runs.duplicate_blocks += view->duplicate_blocks;
	age_runs(&stream->runs);
	/* One that has begun to repeat itself does not wait for the next weighing. */
	if (test_bit(number, lookup->streams.barred) &&
	    !dd_lacks_locality(&stream->sample, dd_locality_level(lookup)))
		clear_bit(number, lookup->streams.barred);
	spin_unlock(&stream->lock);
}

static struct dd_stream_view *get_view(struct dd_lookup *lookup, unsigned int number)
{
	return &get_cpu_ptr(lookup->streams.views)->of[number];
}

static void put_view(struct dd_lookup *lookup, unsigned int number, struct dd_stream_view *view)
{
	struct dd_stream *stream = &lookup->streams.stream[number];
	struct dd_stream_view copy;

	if (view->reads + view->writes < REPORT_REQUESTS && view->blocks < REPORT_BLOCKS &&
	    READ_ONCE(stream->reports) == EAGER_REPORTS) {
		put_cpu_ptr(lookup->streams.views);
		return;
	}
	copy.news = view->news;
	memset(&view->news, 0, sizeof(view->news));
	put_cpu_ptr(lookup->streams.views);

	report(lookup, number, &copy);
	if (copy.blocks && atomic_long_sub_return(copy.blocks, &lookup->streams.until_weighing) <= 0 &&
	    mutex_trylock(&lookup->streams.weigh_lock)) {
		weigh_all(lookup);
		mutex_unlock(&lookup->streams.weigh_lock);
	}
}

void dd_stream_read(struct dd_lookup *lookup, unsigned int number, unsigned int blocks)
{
	struct dd_stream_view *view = get_view(lookup, number);

	view->totals.reads++;
	view->reads++;
	view->read_blocks += min(blocks, DD_LONGEST_RUN);
	put_view(lookup, number, view);
}

void dd_stream_looked_up(struct dd_lookup *lookup, unsigned int number,
			 const struct dd_sighting *sighting)
{
	const struct dd_selection *selection = &sighting->selection;
	struct dd_stream_view *view = get_view(lookup, number);

	view->totals.hashed += sighting->sample.blocks;
	view->writes++;
	view->blocks += sighting->sample.blocks;
	view->hits += sighting->hits;
	view->sampled += sighting->sample.sampled;
	view->sampled_new += sighting->sample.sampled_new;
	view->runs += selection->runs;
	view->duplicate_blocks += min(selection->duplicates, selection->runs * DD_LONGEST_RUN);
	put_view(lookup, number, view);
}

void dd_stream_written(struct dd_lookup *lookup, unsigned int number, unsigned int deduplicated)
{
	this_cpu_inc(lookup->streams.views->of[number].totals.writes);
	this_cpu_add(lookup->streams.views->of[number].totals.deduplicated, deduplicated);
}

struct dd_bounds dd_stream_bounds(struct dd_lookup *lookup, unsigned int number, bool compared)
{
	const u64 threshold = dd_setting(lookup->base, DD_SET_THRESHOLD);
	const enum dd_policy policy = dd_setting(lookup->base, DD_SET_POLICY);
	struct dd_run_lengths runs;
	struct dd_bounds bounds;

	if (threshold != DD_AUTO)
		return (struct dd_bounds){ threshold, 1 };
	/* A copy that a report has torn misjudges one write at worst. */
	data_race(runs = lookup->streams.stream[number].runs);
	barrier();
	bounds = dd_automatic_bounds(policy, &runs);
	/* Each run then costs a seek at once, however it is read later. A write is worth two. */
	if (compared && policy == DD_POLICY_SELECT)
		return (struct dd_bounds){ DD_LONGEST_RUN, min(bounds.pieces, 2U) };
	return bounds;
}

unsigned int dd_stream_list(struct dd_lookup *lookup, unsigned int number)
{
	if (dd_setting(lookup->base, DD_SET_INDEX_POLICY) == DD_INDEX_LRU)
		return DD_INDEX_SHARED_LIST;
	return number;
}

void dd_stream_counters_of(struct dd_lookup *lookup, unsigned int number,
			   u64 values[DD_STREAM_COUNTER_COUNT])
{
	struct dd_stream *stream = &lookup->streams.stream[number];
	struct dd_stream_totals totals;

	spin_lock(&stream->lock);
	totals = totals_of(lookup, number);
	values[DD_STREAM_READ_REQUESTS] = totals.reads - stream->forgotten.reads;
	values[DD_STREAM_WRITE_REQUESTS] = totals.writes - stream->forgotten.writes;
	values[DD_STREAM_BLOCKS_HASHED] = totals.hashed - stream->forgotten.hashed;
	values[DD_STREAM_BLOCKS_DUPLICATE] = totals.deduplicated - stream->forgotten.deduplicated;
	values[DD_STREAM_LOCALITY] = DIV_ROUND_CLOSEST(100 * stream->locality, DD_SHARE_ONE);
	spin_unlock(&stream->lock);
	values[DD_STREAM_INDEX_ENTRIES] = dd_index_list_entries(&lookup->index, number);
	values[DD_STREAM_THRESHOLD] = dd_stream_bounds(lookup, number, false).threshold;
}
