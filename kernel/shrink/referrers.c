// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/overflow.h>

#include "control/walk.h"
#include "meta/map.h"
#include "shrink/referrers.h"

/* The leaves and holes of one message. */
#define SEARCH_STEPS 2048

struct search {
	struct dd_meta *meta;
	struct dd_reply *reply;
	dd_logical_t logical;
	u64 fetched_until;
	u64 first;	/* the physical blocks */
	u64 end;
};

static noinline_for_stack int fetch_leaves(struct search *search)
{
	struct dd_page *parent = dd_map_lowest(search->meta, search->logical, 1);
	unsigned int slot = dd_map_slot(search->logical.n, 1), end;
	struct dd_fetch fetch;

	if (IS_ERR(parent))
		return PTR_ERR(parent);
	fetch.count = 0;
	end = min(slot + dd_fetch_limit(search->meta), DD_MAP_SLOTS);
	search->fetched_until = round_down(search->logical.n, (u64)DD_MAP_SLOTS) + (end - slot) * DD_MAP_SLOTS;
	for (; parent->id.level == 1 && slot < end; slot++)
		dd_map_fetch_child(search->meta, &fetch, parent, slot);
	dd_fetch_run(search->meta, &fetch);
	dd_fetch_end(search->meta, &fetch);
	dd_page_put(search->meta, parent);
	return 0;
}

static void say_referrer(struct search *search, dd_physical_t block, unsigned int length)
{
	u64 first = max(block.n, search->first), end = min(block.n + length, search->end);

	if (dd_is_packed(block.n)) {
		const u64 last = dd_last_block_of(block).n;

		first = block.n;
		end = first + (last >= search->first && last < search->end ? length : 0);
	}
	if (first < end)
		dd_say(search->reply, "%llu %llu %llu\n", search->logical.n + (first - block.n), first,
		       end - first);
}

static int search_leaf(struct search *search, u64 end)
{
	struct dd_page *leaf = NULL;
	int length = search->logical.n < search->fetched_until ? 0 : fetch_leaves(search);

	while (length >= 0 && search->logical.n < end && dd_reply_has_room(search->reply, 1)) {
		dd_entry_t entry;

		length = dd_map_look(search->meta, &leaf, search->logical, end - search->logical.n, false,
				     &entry);
		if (length > 0 && dd_entry_refers(entry))
			say_referrer(search, dd_entry_block(entry), length);
		search->logical.n += max(length, 0);
	}
	if (leaf && !data_race(leaf->is_dirty))
		dd_page_spend(leaf);
	dd_page_put(search->meta, leaf);
	return min(length, 0);
}

int dd_answer_referrers(struct dd_control *control, const struct dd_message *message,
			struct dd_reply *reply)
{
	struct search search = {
		.meta = control->meta, .reply = reply, .logical = dd_logical(message->first),
		.first = message->source,
	};
	const u64 end = message->first + message->count;
	int result = dd_check_range(control, message->first, message->count);
	unsigned int steps;

	if (check_add_overflow(message->source, message->value, &search.end))
		search.end = U64_MAX;
	for (steps = 0; result >= 0 && steps < SEARCH_STEPS && search.logical.n < end &&
			dd_reply_has_room(reply, 1); steps++) {
		u64 stop;

		result = dd_map_has_leaf(control->meta, search.logical, &stop);
		if (result > 0)
			result = search_leaf(&search, min(stop, end));
		else if (!result)
			search.logical.n = min(stop, end);
		cond_resched();
	}
	if (result < 0)
		return result;
	dd_say(reply, "next %llu\n", search.logical.n);
	return 1;
}
