// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/compat.h"
#include "base/mode.h"
#include "lookup/index.h"
#include "lookup/sample.h"
#include "lookup/swap.h"

static bool has_room_for_a_page(struct dd_lookup *lookup)
{
	return dd_index_room(&lookup->index) >= DD_FINGERPRINT_SLOTS;
}

static void add_hint(struct dd_lookup *lookup, dd_physical_t block, u64 fingerprint, bool in_pack,
		     void *wish)
{
	if (in_pack)
		return;
	dd_count(lookup->base, DD_STAT_SWAPPED_IN,
		 dd_index_add_hint(&lookup->index, block, fingerprint, ((struct dd_wish *)wish)->list));
}

static bool next_wish(struct dd_swap *swap, struct dd_wish *wish)
{
	bool any;

	spin_lock(&swap->lock);
	any = swap->running && swap->served != swap->asked;
	if (any)
		*wish = swap->wishes[swap->served++ % DD_WISHES];
	spin_unlock(&swap->lock);
	return any;
}

static void run_swap(struct work_struct *work)
{
	struct dd_lookup *lookup = container_of(work, struct dd_lookup, swap.work);
	struct dd_wish wish;

	while (next_wish(&lookup->swap, &wish)) {
		struct dd_cursor cursor = {};

		if (has_room_for_a_page(lookup) && dd_is_writable(lookup->base))
			dd_fingerprints_visit(lookup, &cursor, wish.page, add_hint, &wish);
		dd_cursor_release(lookup->meta, &cursor);
		cond_resched();
	}
}

static bool is_asked_for(const struct dd_swap *swap, u64 page)
{
	unsigned int number;

	lockdep_assert_held(&swap->lock);
	for (number = swap->served; number != swap->asked; number++)
		if (swap->wishes[number % DD_WISHES].page == page)
			return true;
	return false;
}

void dd_swap_ask(struct dd_lookup *lookup, u64 page, unsigned int list)
{
	struct dd_swap *swap = &lookup->swap;

	if (!dd_setting(lookup->base, DD_SET_INDEX_SWAP) || !has_room_for_a_page(lookup))
		return;
	spin_lock(&swap->lock);
	if (swap->running && swap->asked - swap->served < DD_WISHES && !is_asked_for(swap, page)) {
		swap->wishes[swap->asked++ % DD_WISHES] = (struct dd_wish){ page, list };
		queue_work(DD_UNBOUND_WQ, &swap->work);
	}
	spin_unlock(&swap->lock);
}

void dd_swap_run(struct dd_lookup *lookup, bool running)
{
	spin_lock(&lookup->swap.lock);
	lookup->swap.running = running;
	spin_unlock(&lookup->swap.lock);
	if (!running)
		cancel_work_sync(&lookup->swap.work);
}

void dd_swap_init(struct dd_swap *swap)
{
	spin_lock_init(&swap->lock);
	INIT_WORK(&swap->work, run_swap);
}
