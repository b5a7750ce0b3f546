// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/sizes.h>
#include <linux/slab.h>

#include <dm-dedup/layout.h>

#include "base/lapse.h"

struct lapsed {
	DECLARE_BITMAP(slots, DD_FINGERPRINT_SLOTS);
	struct rcu_head rcu;
};

/* As kmalloc() rounds it. */
#define BITMAP_BYTES	((int)ALIGN(sizeof(struct lapsed), 32))
/* One node of the array holds a group's pages. */
#define GROUP_BYTES	((int)sizeof(struct xa_node))
#define GFP_LAPSE	(GFP_NOWAIT | __GFP_NOWARN | __GFP_NOMEMALLOC)

void dd_lapses_init(struct dd_lapses *lapses)
{
	xa_init(&lapses->pages);
}

void dd_lapses_destroy(struct dd_lapses *lapses)
{
	unsigned long page;
	void *entry;

	xa_for_each(&lapses->pages, page, entry)
		if (!xa_is_value(entry))
			kfree(entry);
	xa_destroy(&lapses->pages);
}

static bool charge_bytes(struct dd_lapses *lapses, int bytes)
{
	if (atomic_add_return(bytes, &lapses->bytes) <= DD_LAPSE_BYTES)
		return true;
	atomic_sub(bytes, &lapses->bytes);
	return false;
}

static bool follows_group_of(struct dd_lapses *lapses, u64 page)
{
	unsigned long first = round_down(page, DD_FINGERPRINT_PAGES);

	return xa_find(&lapses->pages, &first, first + DD_FINGERPRINT_PAGES - 1, XA_PRESENT);
}

void dd_lapses_follow(struct dd_lapses *lapses, u64 page)
{
	const int cost = follows_group_of(lapses, page) ? 0 : GROUP_BYTES;

	if (charge_bytes(lapses, cost) && xa_insert(&lapses->pages, page, xa_mk_value(0), GFP_LAPSE))
		atomic_sub(cost, &lapses->bytes);
}

void dd_lapses_forget(struct dd_lapses *lapses, u64 page)
{
	void *entry = xa_erase(&lapses->pages, page);

	if (entry && !xa_is_value(entry)) {
		struct lapsed *lapsed = entry;

		kfree_rcu(lapsed, rcu);
		atomic_sub(BITMAP_BYTES, &lapses->bytes);
	}
	if (entry && !follows_group_of(lapses, page))
		atomic_sub(GROUP_BYTES, &lapses->bytes);
}

bool dd_lapses_next(struct dd_lapses *lapses, unsigned long *page)
{
	return xa_find(&lapses->pages, page, ULONG_MAX, XA_PRESENT);
}

static unsigned long *add_bitmap(struct dd_lapses *lapses, u64 page)
{
	unsigned long *slots;

	if (!charge_bytes(lapses, BITMAP_BYTES))
		return NULL;
	slots = kzalloc(sizeof(struct lapsed), GFP_LAPSE);
	/* Replacing an entry takes no memory. */
	if (slots)
		xa_store(&lapses->pages, page, slots, GFP_LAPSE);
	else
		atomic_sub(BITMAP_BYTES, &lapses->bytes);
	return slots;
}

void dd_lapse_set(struct dd_lapses *lapses, u64 page, unsigned int slot, bool lapsed)
{
	unsigned long *slots = xa_load(&lapses->pages, page);

	if (!slots || (xa_is_value(slots) && !lapsed))
		return;
	if (xa_is_value(slots))
		slots = add_bitmap(lapses, page);
	if (slots)
		assign_bit(slot, slots, lapsed);
	else
		dd_lapses_forget(lapses, page);
}

bool dd_lapse_try(struct dd_lapses *lapses, u64 page, unsigned int slot, unsigned int count)
{
	unsigned long *slots;
	bool done;

	rcu_read_lock();
	slots = xa_load(&lapses->pages, page);
	done = !xa_is_value(slots);
	for (; slots && done && count; count--, slot++)
		if (!test_bit(slot, slots))
			set_bit(slot, slots);
	rcu_read_unlock();
	return done;
}

bool dd_has_lapsed(struct dd_lapses *lapses, u64 page, unsigned int slot)
{
	const unsigned long *slots = xa_load(&lapses->pages, page);

	return !slots || (!xa_is_value(slots) && test_bit(slot, slots));
}

void dd_lapses_of(struct dd_lapses *lapses, u64 page, unsigned long *slots)
{
	const unsigned long *entry = xa_load(&lapses->pages, page);

	if (!entry)
		bitmap_fill(slots, DD_FINGERPRINT_SLOTS);
	else if (xa_is_value(entry))
		bitmap_zero(slots, DD_FINGERPRINT_SLOTS);
	else
		bitmap_copy(slots, entry, DD_FINGERPRINT_SLOTS);
}
