// SPDX-License-Identifier: GPL-2.0-or-later
#include "control/differ.h"
#include "control/walk.h"
#include "meta/map.h"

/* Of one message. A pair of leaves costs PAIR_COST, and a hole 1. */
#define DIFFER_BUDGET		65536
#define PAIR_COST	256

struct comparison {
	struct dd_control *control;
	struct dd_reply *reply;
	u64 base;
	u64 logical;
	u64 run_first;		/* the difference that has not been reported yet */
	u64 run_end;
	bool run_is_hole;
};

static void say_run(struct comparison *job)
{
	if (job->run_first < job->run_end)
		dd_say(job->reply, "%llu %llu %s\n", job->run_first, job->run_end - job->run_first,
		       job->run_is_hole ? "hole" : "data");
}

static void advance(struct comparison *job, u64 count)
{
	job->base += count;
	job->logical += count;
}

static void add_difference(struct comparison *job, unsigned int count, bool is_hole)
{
	if (job->run_end != job->logical || job->run_is_hole != is_hole) {
		say_run(job);
		job->run_first = job->logical;
		job->run_is_hole = is_hole;
	}
	job->run_end = job->logical + count;
}

static int compare_entries(struct comparison *job, u64 end)
{
	struct dd_meta *meta = job->control->meta;
	struct dd_page *leaves[2] = {};
	int length = 0;

	while (length >= 0 && job->logical < end && dd_reply_has_room(job->reply, 2)) {
		dd_entry_t old, new;

		length = dd_map_look(meta, &leaves[0], dd_logical(job->base), end - job->logical, false, &old);
		if (length > 0)
			length = dd_map_look(meta, &leaves[1], dd_logical(job->logical), length, false, &new);
		if (length > 0 && (!dd_entry_same(old, new) || dd_entry_is(new, DD_LOST)))
			add_difference(job, length, dd_entry_is(new, DD_HOLE));
		advance(job, max(length, 0));
	}
	dd_map_put(meta, leaves[0]);
	dd_map_put(meta, leaves[1]);
	return min(length, 0);
}

/* Returns the cost. */
static int compare_step(struct comparison *job, u64 end)
{
	struct dd_control *control = job->control;
	u64 base_end, own_end;
	const int base = dd_map_has_leaf(control->meta, dd_logical(job->base), &base_end);
	const int own = dd_map_has_leaf(control->meta, dd_logical(job->logical), &own_end);
	struct dd_lock lock = {};
	u64 count;
	int err;

	if (base < 0 || own < 0)
		return min(base, own);
	count = min3(base_end - job->base, own_end - job->logical, end - job->logical);
	if (!base && !own) {
		advance(job, count);
		return 1;
	}
	dd_lock_prepare(&lock, dd_logical(job->logical), count, false);
	dd_lock_include(&lock, dd_logical(job->base), count);
	dd_lock_wait(&control->io->locks, &lock);
	err = compare_entries(job, job->logical + count);
	dd_lock_release(&control->io->locks, &lock);
	return err ?: PAIR_COST;
}

int dd_answer_differs(struct dd_control *control, const struct dd_message *message,
		      struct dd_reply *reply)
{
	struct comparison job = { control, reply, message->source, message->first };
	const u64 end = message->first + message->count;
	int budget = DIFFER_BUDGET, cost = dd_check_range(control, message->source, message->count) ?:
				    dd_check_range(control, message->first, message->count);

	if (!cost && (message->source == message->first ||
		      (message->source ^ message->first) % DD_REGION_BLOCKS)) {
		DMERR("%s: the two ranges must lie a whole number of regions apart", control->base->name);
		return -EINVAL;
	}
	while (cost >= 0 && budget > 0 && job.logical < end && dd_reply_has_room(reply, 2)) {
		cost = compare_step(&job, end);
		budget -= cost;
		cond_resched();
	}
	if (cost < 0)
		return cost;
	say_run(&job);
	dd_say(reply, "next %llu\n", job.logical);
	return 1;
}
