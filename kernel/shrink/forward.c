// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/sched/mm.h>
#include <linux/vmalloc.h>

#include "lookup/packs.h"
#include "shrink/forward.h"

/* A forward says what was written, and after so many seconds the device has to show it. */
#define PROOF_LASTS 3600

struct forward {
	u64 home;	/* of the original, or 0; anybody may clear it */
	dd_physical_t to;
	u32 stamp;
	u32 proven_at;
	u16 tag;
};

struct dd_forwards {
	u8 image[DD_PACK_BYTES];	/* first, so that it begins a page */
	struct forward slots[DD_GROUP_BLOCKS];
	atomic_t stamps[DD_GROUP_BLOCKS];
};

static struct dd_forwards *forwards_of(struct dd_control *control)
{
	return rcu_dereference_protected(control->forwards, true);
}

struct dd_forwards *dd_forwards_get(struct dd_control *control)
{
	if (!forwards_of(control)) {
		const unsigned int noio = memalloc_noio_save();
		struct dd_forwards *forwards = __vmalloc(sizeof(*forwards),
							 GFP_KERNEL | __GFP_ZERO | __GFP_NOWARN);

		memalloc_noio_restore(noio);
		rcu_assign_pointer(control->forwards, forwards);
	}
	return forwards_of(control);
}

void dd_forwards_end(struct dd_control *control)
{
	struct dd_forwards *forwards = forwards_of(control);

	if (!forwards)
		return;
	RCU_INIT_POINTER(control->forwards, NULL);
	synchronize_rcu();
	vfree(forwards);
}

void *dd_forwards_image(struct dd_forwards *forwards)
{
	return forwards->image;
}

static struct forward *slot_for(struct dd_forwards *forwards, dd_physical_t block)
{
	return &forwards->slots[dd_home_block(block.n) % DD_GROUP_BLOCKS];
}

static atomic_t *stamp_for(struct dd_forwards *forwards, dd_physical_t block)
{
	return &forwards->stamps[dd_home_block(block.n) % DD_GROUP_BLOCKS];
}

static struct forward *find_forward(struct dd_forwards *forwards, dd_physical_t from)
{
	struct forward *forward = slot_for(forwards, from);

	return READ_ONCE(forward->home) == dd_home_block(from.n) ? forward : NULL;
}

bool dd_forward_begin(struct dd_forwards *forwards, dd_physical_t from, u16 tag)
{
	struct forward *forward = slot_for(forwards, from);
	const bool has_begun = find_forward(forwards, from) && !forward->to.n;

	WRITE_ONCE(forward->home, dd_home_block(from.n));
	forward->to = dd_physical(0);
	forward->tag = tag;
	return has_begun;
}

void dd_forward_finish(struct dd_forwards *forwards, dd_physical_t from, dd_physical_t to)
{
	struct forward *forward = find_forward(forwards, from);

	if (!forward)
		return;
	forward->to = to;
	forward->stamp = atomic_read(stamp_for(forwards, to));
	forward->proven_at = ktime_get_boottime_seconds();
}

dd_physical_t dd_forward_of(struct dd_forwards *forwards, dd_physical_t from, u16 tag)
{
	const struct forward *forward = find_forward(forwards, from);

	return forward && forward->tag == tag ? forward->to : dd_physical(0);
}

bool dd_forward_is_proven(struct dd_forwards *forwards, dd_physical_t from)
{
	const struct forward *forward = find_forward(forwards, from);

	return forward && forward->stamp == (u32)atomic_read(stamp_for(forwards, forward->to)) &&
	       (u32)ktime_get_boottime_seconds() - forward->proven_at < PROOF_LASTS;
}

void dd_forwards_forget(struct dd_control *control, dd_physical_t block)
{
	struct dd_forwards *forwards;

	if (!rcu_access_pointer(control->forwards))
		return;
	rcu_read_lock();
	forwards = rcu_dereference(control->forwards);
	if (forwards) {
		cmpxchg64(&slot_for(forwards, block)->home, block.n, 0);
		if (!dd_is_in_tail(control->meta, block))
			atomic_inc(stamp_for(forwards, block));
	}
	rcu_read_unlock();
}
