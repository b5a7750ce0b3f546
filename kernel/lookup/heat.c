// SPDX-License-Identifier: GPL-2.0-or-later
#include <dm-dedup/protocol.h>
#include <linux/hash.h>

#include "base/buffer.h"
#include "lookup/heat.h"
#include "lookup/sketches.h"

#define REGION_SECTORS (DD_REGION_BLOCKS * DD_BLOCK_SECTORS)

static u64 sum_of(const struct dd_heat *heat)
{
	return (u64)READ_ONCE(heat->sequential) + READ_ONCE(heat->random) + READ_ONCE(heat->written);
}

/* Of a region's two slots the cooler gives way, so a scan cannot flush out the hot regions. */
static struct dd_heat *slot_for(struct dd_lookup *lookup, u32 region)
{
	const struct dd_sketches *sketches = rcu_dereference(lookup->sketches);
	struct dd_heat *pair = sketches->heat +
			       2 * reciprocal_scale(hash_32(region, 32), sketches->heat_slots / 2);

	if (READ_ONCE(pair[0].region) == region)
		return &pair[0];
	if (READ_ONCE(pair[1].region) == region)
		return &pair[1];
	pair += sum_of(&pair[1]) < sum_of(&pair[0]);
	data_race(*pair = (struct dd_heat){ .region = region });
	return pair;
}

static void add(u32 *count, unsigned int blocks)
{
	WRITE_ONCE(*count, min(READ_ONCE(*count), U32_MAX - blocks) + blocks);
}

bool dd_heat_read(struct dd_lookup *lookup, sector_t sector, unsigned int sectors)
{
	/* Sharing single blocks would break it up, wherever it begins. */
	const bool is_long = sectors >= DD_LONG_READ_BLOCKS * DD_BLOCK_SECTORS;
	bool sequential = sectors >= DD_LONG_SECTORS;

	rcu_read_lock();
	while (sectors) {
		struct dd_heat *heat = slot_for(lookup, sector / REGION_SECTORS);
		const unsigned int offset = sector % REGION_SECTORS;
		const unsigned int part = min(sectors, REGION_SECTORS - offset);

		sequential |= READ_ONCE(heat->next_sector) == offset;
		add(sequential || is_long ? &heat->sequential : &heat->random,
		    DIV_ROUND_UP(part, DD_BLOCK_SECTORS));
		WRITE_ONCE(heat->next_sector, offset + part);
		sector += part;
		sectors -= part;
	}
	rcu_read_unlock();
	return sequential;
}

void dd_heat_write(struct dd_lookup *lookup, dd_logical_t first, unsigned int count)
{
	const u64 end = first.n + count;

	rcu_read_lock();
	while (first.n < end) {
		const u64 stop = min(end, round_up(first.n + 1, (u64)DD_REGION_BLOCKS));
		struct dd_heat *heat = slot_for(lookup, first.n / DD_REGION_BLOCKS);

		add(&heat->written, stop - first.n);
		WRITE_ONCE(heat->written_at, ktime_get_seconds());
		first = dd_logical(stop);
	}
	rcu_read_unlock();
}

bool dd_heat_drain(struct dd_lookup *lookup, u64 slot, struct dd_heat *heat)
{
	struct dd_sketches *sketches;
	bool exists;

	rcu_read_lock();
	sketches = rcu_dereference(lookup->sketches);
	exists = slot < sketches->heat_slots;
	if (exists) {
		heat->region = READ_ONCE(sketches->heat[slot].region);
		heat->sequential = xchg(&sketches->heat[slot].sequential, 0);
		heat->random = xchg(&sketches->heat[slot].random, 0);
		heat->written = xchg(&sketches->heat[slot].written, 0);
		heat->written_at = READ_ONCE(sketches->heat[slot].written_at);
	}
	rcu_read_unlock();
	return exists;
}
