// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/mm.h>
#include <linux/slab.h>

#include "upkeep/tally.h"

/* A row is 0 while all its counts are. Otherwise its low bits are the logarithm of their width. */
#define ORDER_MASK	7UL
/* What a group is expected to take. One that takes less has few blocks, and so is quickly done. */
#define GROUP_BYTES	(sizeof(struct dd_tally) + DD_GROUP_BLOCKS / BITS_PER_BYTE / 4)

static u32 *words_of(unsigned long row)
{
	return (u32 *)(row & ~ORDER_MASK);
}

static u32 largest_in(unsigned long row)
{
	return row ? U32_MAX >> (32 - (1U << (row & ORDER_MASK))) : 0;
}

static size_t bytes_of(unsigned int order)
{
	return DD_COUNT_SLOTS / BITS_PER_BYTE << order;
}

static u32 get(unsigned long row, unsigned int slot)
{
	const unsigned int bit = slot << (row & ORDER_MASK);

	return row ? words_of(row)[bit / 32] >> bit % 32 & largest_in(row) : 0;
}

/* The sum must fit. */
static void add(unsigned long row, unsigned int slot, u32 amount)
{
	const unsigned int bit = slot << (row & ORDER_MASK);

	words_of(row)[bit / 32] += amount << bit % 32;
}

static void free_row(struct dd_tallies *tallies, unsigned long row)
{
	if (!row)
		return;
	tallies->bytes -= bytes_of(row & ORDER_MASK);
	kfree(words_of(row));
}

static void shed_last(struct dd_tallies *tallies)
{
	struct dd_tally *tally = &tallies->groups[--tallies->size];
	unsigned int page;

	for (page = 0; page < DD_COUNT_PAGES; page++) {
		free_row(tallies, tally->rows[DD_USE_DATA][page]);
		free_row(tallies, tally->rows[DD_USE_TREE][page]);
	}
}

/* Doubles a row's width. Gives -ENOENT if its group has had to go instead. */
static int widen(struct dd_tallies *tallies, struct dd_tally *tally, unsigned long *row)
{
	const unsigned int order = *row ? (*row & ORDER_MASK) + 1 : 0;
	u32 *words = NULL;
	unsigned int slot;

	while (!words) {
		if (tallies->size == 1) {
			words = kzalloc(bytes_of(order), GFP_NOIO);
			if (!words)
				return -ENOMEM;
		} else if (tallies->bytes + bytes_of(order) > tallies->budget) {
			shed_last(tallies);
			if (tally == tallies->groups + tallies->size)
				return -ENOENT;
		} else {
			words = kzalloc(bytes_of(order), GFP_NOIO | __GFP_NORETRY | __GFP_NOWARN);
			/* The host has less to give than the budget. */
			if (!words)
				tallies->budget = tallies->bytes - tallies->bytes / 4;
		}
	}
	for (slot = 0; *row && slot < DD_COUNT_SLOTS; slot++)
		add((unsigned long)words | order, slot, get(*row, slot));
	free_row(tallies, *row);
	*row = (unsigned long)words | order;
	tallies->bytes += bytes_of(order);
	return 0;
}

int dd_tallies_create(struct dd_tallies *tallies, u64 most, u64 budget)
{
	lockdep_assert_held(&tallies->lock);
	most = clamp_t(u64, div_u64(budget, GROUP_BYTES), 1, min_t(u64, most, SZ_1M));
	do {
		tallies->groups = kvcalloc(most, sizeof(*tallies->groups), GFP_KERNEL | __GFP_NOWARN);
	} while (!tallies->groups && (most /= 2));
	tallies->size = 0;
	tallies->bytes = most * sizeof(*tallies->groups);
	tallies->budget = budget;
	return most ?: -ENOMEM;
}

void dd_tallies_destroy(struct dd_tallies *tallies)
{
	lockdep_assert_held(&tallies->lock);
	while (tallies->size) {
		shed_last(tallies);
		cond_resched();
	}
	kvfree(tallies->groups);
	tallies->groups = NULL;
}

struct dd_tally *dd_tally_of(struct dd_tallies *tallies, u64 group)
{
	unsigned int low = 0, high = tallies->size, middle = tallies->last;

	lockdep_assert_held(&tallies->lock);
	if (!high || group < tallies->groups[0].group || group > tallies->groups[high - 1].group)
		return NULL;
	for (middle = min(middle, high - 1); low < high; middle = (low + high) / 2) {
		struct dd_tally *tally = &tallies->groups[middle];

		if (tally->group == group) {
			tallies->last = middle;
			return tally;
		}
		if (tally->group < group)
			low = middle + 1;
		else
			high = middle;
	}
	return NULL;
}

int dd_tally_add(struct dd_tallies *tallies, enum dd_use use, struct dd_place place,
		 unsigned int count, u32 most)
{
	struct dd_tally *tally = dd_tally_of(tallies, place.group);

	for (; tally && count; count--, place.slot++) {
		unsigned long *row = &tally->rows[use][place.slot / DD_COUNT_SLOTS];
		const u32 before = get(*row, place.slot % DD_COUNT_SLOTS);

		if (before >= most)
			return -EOVERFLOW;
		if (before == largest_in(*row)) {
			const int err = widen(tallies, tally, row);

			if (err)
				return err == -ENOENT ? 0 : err;
		}
		add(*row, place.slot % DD_COUNT_SLOTS, 1);
	}
	return 0;
}

static int raise_to(struct dd_tallies *tallies, struct dd_tally *tally, enum dd_use use,
		    unsigned int slot, u32 value)
{
	unsigned long *row = &tally->rows[use][slot / DD_COUNT_SLOTS];
	const u32 before = get(*row, slot % DD_COUNT_SLOTS);
	int err = 0;

	if (value <= before)
		return 0;
	while (!err && value > largest_in(*row))
		err = widen(tallies, tally, row);
	if (!err)
		add(*row, slot % DD_COUNT_SLOTS, value - before);
	return err;
}

int dd_tally_add_packed(struct dd_tallies *tallies, dd_physical_t last, unsigned int count)
{
	struct dd_tally *tally = dd_tally_of(tallies, dd_group_of(dd_home_of(last)));
	const unsigned int head = dd_pack_head(last.n) % DD_GROUP_BLOCKS;
	unsigned int slot;
	int err;

	if (!tally)
		return 0;
	count += dd_tally_get(tally, DD_USE_DATA, head);
	err = count > DD_COUNT_MAX ? -EOVERFLOW : raise_to(tallies, tally, DD_USE_DATA, head, count);
	err = err ?: raise_to(tallies, tally, DD_USE_DATA, head + 1, dd_pack_place(last.n) + 1);
	for (slot = head + 1; !err && slot < head + dd_pack_length(last.n); slot++)
		err = dd_tally_get(tally, DD_USE_TREE, slot) == 1 ?
		      -EOVERFLOW : raise_to(tallies, tally, DD_USE_TREE, slot, DD_TALLY_TAIL);
	return err == -ENOENT ? 0 : err;
}

u32 dd_tally_get(const struct dd_tally *tally, enum dd_use use, unsigned int slot)
{
	return get(tally->rows[use][slot / DD_COUNT_SLOTS], slot % DD_COUNT_SLOTS);
}

bool dd_tally_subtract(struct dd_tally *tally, unsigned int slot)
{
	if (!dd_tally_get(tally, DD_USE_DATA, slot))
		return false;
	add(tally->rows[DD_USE_DATA][slot / DD_COUNT_SLOTS], slot % DD_COUNT_SLOTS, U32_MAX);
	return true;
}

bool dd_tally_has_page(const struct dd_tally *tally, unsigned int page)
{
	return tally->rows[DD_USE_DATA][page] || tally->rows[DD_USE_TREE][page];
}
