// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/sched/mm.h>

#include "base/mode.h"
#include "control/snapshot.h"
#include "control/task.h"
#include "control/walk.h"
#include "io/route.h"
#include "lookup/range.h"
#include "meta/map.h"
#include "request/request.h"

/* Of one message, since a suspend waits for it. A leaf costs LEAF_COST, and a hole 1. */
#define COPY_BUDGET		4096
#define LEAF_COST	256

struct snapshot {
	struct list_head node;
	struct dd_control *control;
	u64 from;
	u64 to;
	u64 count;

	struct mutex lock;	/* held to clone a leaf, and to change the rest */
	int error;
	u64 done;		/* leaves, all of which have been cloned */
	unsigned long cloned[];	/* a bit for each of the others */
};

/* Any of the three locks keeps them on the list, though only the list's own keeps others from coming. */
#define for_each_armed(snapshot, snapshots) \
	list_for_each_entry_rcu(snapshot, &(snapshots)->armed, node, true)

void dd_snapshots_init(struct dd_snapshots *snapshots)
{
	init_rwsem(&snapshots->lock);
	mutex_init(&snapshots->list_lock);
	INIT_LIST_HEAD(&snapshots->armed);
}

void dd_snapshots_destroy(struct dd_snapshots *snapshots)
{
	struct snapshot *snapshot, *next;

	list_for_each_entry_safe(snapshot, next, &snapshots->armed, node)
		kvfree(snapshot);
}

static u64 leaves_of(const struct snapshot *snapshot)
{
	return DIV_ROUND_UP_ULL(snapshot->count, DD_MAP_SLOTS);
}

/* The first leaf from @leaf on that is still to be cloned, or @end. */
static u64 next_due(const struct snapshot *snapshot, u64 leaf, u64 end)
{
	/* Each pairs with a release in clone_leaf(). */
	if (smp_load_acquire(&snapshot->error))
		return end;
	leaf = max(leaf, smp_load_acquire(&snapshot->done)); /* see above */
	while (leaf < end && test_bit_acquire(leaf, snapshot->cloned))
		leaf++;
	return min(leaf, end);
}

/* With its lock held. Returns how many leaves from this one on need no more, and what that has cost. */
static u64 clone_leaf(struct snapshot *snapshot, u64 leaf, int *cost)
{
	const u64 end = min(snapshot->count, (leaf + 1) * DD_MAP_SLOTS);
	u64 offset = leaf * DD_MAP_SLOTS, hole_end;
	const int exists = dd_map_has_leaf(snapshot->control->meta, dd_logical(snapshot->from + offset),
					   &hole_end);
	int err = min(exists, 0);

	*cost = exists ? LEAF_COST : 1;
	for (; exists && !err && offset < end; offset += DD_STEP_BLOCKS)
		err = dd_task_clone(snapshot->control, dd_logical(snapshot->from + offset),
				    dd_logical(snapshot->to + offset),
				    min_t(u64, end - offset, DD_STEP_BLOCKS));
	if (err)
		smp_store_release(&snapshot->error, err); /* see next_due() */
	smp_mb__before_atomic(); /* see next_due() */
	set_bit(leaf, snapshot->cloned);
	return exists ? 1 : (hole_end - snapshot->from) / DD_MAP_SLOTS - leaf;
}

/* The leaves of its source that a request meets. */
static void find_leaves(const struct snapshot *snapshot, const struct dd_request *req, u64 *first,
			u64 *end)
{
	const u64 limit = snapshot->from + snapshot->count;
	const u64 start = clamp_t(u64, req->sector / DD_BLOCK_SECTORS, snapshot->from, limit);
	const u64 stop = clamp_t(u64, DIV_ROUND_UP_ULL(req->end, DD_BLOCK_SECTORS), snapshot->from, limit);

	*first = (start - snapshot->from) / DD_MAP_SLOTS;
	*end = start < stop ? DIV_ROUND_UP_ULL(stop - snapshot->from, DD_MAP_SLOTS) : *first;
}

static void clone_before(struct snapshot *snapshot, const struct dd_request *req)
{
	u64 leaf, end;
	int cost;

	for (find_leaves(snapshot, req, &leaf, &end); (leaf = next_due(snapshot, leaf, end)) < end;) {
		mutex_lock(&snapshot->lock);
		if (next_due(snapshot, leaf, end) == leaf)
			clone_leaf(snapshot, leaf, &cost);
		mutex_unlock(&snapshot->lock);
		cond_resched();
	}
}

static void run_intercepted(struct work_struct *work)
{
	struct dd_request *req = dd_request_of(work);
	struct dd_snapshots *snapshots = req->io->interceptor;
	struct snapshot *snapshot;

	down_read(&snapshots->lock);
	for_each_armed(snapshot, snapshots)
		clone_before(snapshot, req);
	up_read(&snapshots->lock);
	dd_count(req->io->base, DD_STAT_WRITE_REQUESTS, bio_op(req->bio) == REQ_OP_WRITE);
	dd_route_choose_steps(req);
	dd_request_queue(req);
}

static bool intercept(struct dd_request *req)
{
	struct dd_snapshots *snapshots = req->io->interceptor;
	struct snapshot *snapshot;
	bool due = false;
	u64 first, end;

	rcu_read_lock();
	list_for_each_entry_rcu(snapshot, &snapshots->armed, node) {
		find_leaves(snapshot, req, &first, &end);
		due = due || next_due(snapshot, first, end) < end;
	}
	rcu_read_unlock();
	if (due) {
		req->piece_queue = DD_QUEUE_SNAPSHOT;
		req->run_piece = run_intercepted;
	}
	return due;
}

static bool overlap(u64 first, u64 count, u64 other, u64 other_count)
{
	return first < other + other_count && other < first + count;
}

bool dd_snapshots_forbid(struct dd_control *control, const struct dd_message *clone)
{
	struct snapshot *snapshot;

	for_each_armed(snapshot, &control->snapshots)
		if (overlap(clone->first, clone->count, snapshot->from, snapshot->count) ||
		    overlap(clone->first, clone->count, snapshot->to, snapshot->count) ||
		    overlap(clone->source, clone->count, snapshot->to, snapshot->count))
			return true;
	return false;
}

static struct snapshot *find_snapshot(struct dd_control *control, u64 to)
{
	struct snapshot *snapshot;

	for_each_armed(snapshot, &control->snapshots)
		if (snapshot->to == to)
			return snapshot;
	return NULL;
}

static const char *arming_fault(struct dd_control *control, const struct dd_message *message)
{
	const struct dd_span from = dd_span_at(control->lookup, dd_logical(message->source));
	const struct dd_span to = dd_span_at(control->lookup, dd_logical(message->first));

	if (!message->count || !message->source || !message->first ||
	    (message->source | message->first) % DD_DISK_ALIGNMENT)
		return "A snapshot and its source have blocks, and begin at a multiple of 1 GiB, but not at 0";
	if (overlap(message->source, message->count, message->first, message->count) ||
	    dd_snapshots_forbid(control, message))
		return "The snapshot overlaps its source, or one that is under way";
	return from.tag == to.tag ? NULL : "A snapshot must be in the domain of its source";
}

static int add_snapshot(struct snapshot *snapshot, const struct dd_message *message)
{
	struct dd_control *control = snapshot->control;
	struct dd_snapshots *snapshots = &control->snapshots;
	const char *fault;

	if (find_snapshot(control, message->first))
		return -EEXIST;
	fault = arming_fault(control, message);
	if (fault) {
		DMERR("%s: %s", control->base->name, fault);
		return -EINVAL;
	}
	if (dd_is_recounting(control->meta))
		return -EBUSY;
	if (snapshots->count == DD_MAX_ARMED)
		return -ENOSPC;
	list_add_tail_rcu(&snapshot->node, &snapshots->armed);
	snapshots->count++;
	WRITE_ONCE(control->io->intercept, intercept);
	return 0;
}

static int check_armable(struct dd_control *control, const struct dd_message *message)
{
	if (dd_mode(control->base) == DD_MODE_FAIL)
		return -EIO;
	if (!READ_ONCE(control->running))
		return -EAGAIN;
	if (!dd_is_writable(control->base) || bdev_read_only(dm_disk(control->base->md)->part0))
		return -EROFS;
	return dd_check_range(control, message->source, message->count) ?:
	       dd_check_range(control, message->first, message->count);
}

int dd_answer_arm(struct dd_control *control, const struct dd_message *message)
{
	int err = check_armable(control, message);
	struct snapshot *snapshot;
	unsigned int noio;

	if (err)
		return err;
	noio = memalloc_noio_save();
	snapshot = kvzalloc(struct_size(snapshot, cloned, BITS_TO_LONGS(message->count / DD_MAP_SLOTS + 1)),
			    GFP_KERNEL | __GFP_NOWARN);
	memalloc_noio_restore(noio);
	if (!snapshot)
		return -ENOMEM;
	snapshot->control = control;
	snapshot->from = message->source;
	snapshot->to = message->first;
	snapshot->count = message->count;
	mutex_init(&snapshot->lock);

	mutex_lock(&control->snapshots.list_lock);
	err = add_snapshot(snapshot, message);
	mutex_unlock(&control->snapshots.list_lock);
	if (err)
		kvfree(snapshot);
	return err;
}

int dd_answer_copy(struct dd_control *control, u64 to, struct dd_reply *reply)
{
	struct snapshot *snapshot = find_snapshot(control, to);
	int budget, cost = 0;
	u64 end;

	if (!snapshot)
		return -ENOENT;
	end = leaves_of(snapshot);
	for (budget = COPY_BUDGET; budget > 0 && snapshot->done < end && !READ_ONCE(snapshot->error);
	     budget -= cost) {
		u64 leaf;

		mutex_lock(&snapshot->lock);
		leaf = next_due(snapshot, 0, end);
		if (leaf < end)
			leaf += clone_leaf(snapshot, leaf, &cost);
		smp_store_release(&snapshot->done, min(leaf, end)); /* see next_due() */
		mutex_unlock(&snapshot->lock);
		cond_resched();
	}
	dd_say(reply, "next %llu\n", min(snapshot->done * DD_MAP_SLOTS, snapshot->count));
	return READ_ONCE(snapshot->error) ?: 1;
}

void dd_answer_disarm(struct dd_control *control, u64 to)
{
	struct dd_snapshots *snapshots = &control->snapshots;
	struct snapshot *snapshot = find_snapshot(control, to);

	if (!snapshot)
		return;
	down_write(&snapshots->lock);
	mutex_lock(&snapshots->list_lock);
	list_del_rcu(&snapshot->node);
	if (!--snapshots->count)
		WRITE_ONCE(control->io->intercept, NULL);
	mutex_unlock(&snapshots->list_lock);
	up_write(&snapshots->lock);
	synchronize_rcu();
	kvfree(snapshot);
}
