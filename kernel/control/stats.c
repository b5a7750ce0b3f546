// SPDX-License-Identifier: GPL-2.0-or-later
/* The values behind the table of counters. */
#include "volume.h"

u64 dd_total(struct dd_volume *vol, enum dd_counter counter)
{
	u64 sum = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		sum += data_race(per_cpu_ptr(vol->totals, cpu)->value[counter]);
	return sum;
}

static u64 value_of(struct dd_volume *vol, enum dd_counter counter)
{
	const struct dd_space_figures space = dd_space_figures(vol);
	const u64 references = atomic64_read(&vol->groups.references);
	const u64 pinned = dd_stake(vol, DD_STAKE_PINNED);
	const u64 borrowed = dd_stake(vol, DD_STAKE_BORROWED);
	const u64 mapped = references - min(references, pinned + borrowed);
	const struct dd_notes *notes = &vol->header.super.notes;
	const bool recounting = READ_ONCE(vol->recount.pending);

	switch (counter) {
	case DD_STAT_LOGICAL_BLOCKS:
		return vol->geo.logical_blocks;
	case DD_STAT_LOGICAL_MAPPED:
		return mapped;
	case DD_STAT_DATA_USED:
		return space.data_used;
	case DD_STAT_DATA_TOTAL:
		return space.data_total;
	case DD_STAT_DATA_SAVED:
		return mapped - min(mapped, space.data_used);
	case DD_STAT_PINNED:
		return pinned;
	case DD_STAT_BORROWED:
		return borrowed;
	case DD_STAT_RESERVE_BLOCKS:
		return dd_setting(vol, DD_SET_RESERVE) == DD_RESERVE_HELD ?
		       dd_operator_reserve(&vol->geo) : 0;
	case DD_STAT_METADATA_USED:
		return space.metadata_used;
	case DD_STAT_METADATA_TOTAL:
		return space.metadata_total;
	case DD_STAT_LOW_SPACE:
		return atomic_read(&vol->space.low);
	case DD_STAT_RECOUNT_PENDING:
		return recounting;
	case DD_STAT_RECOUNT_PERCENT:
		return recounting ? min(READ_ONCE(vol->recount.percent), 99U) : 100;
	case DD_STAT_OPEN_GROUPS:
		return atomic_read(&vol->groups.open);
	case DD_STAT_BAD_BLOCKS:
		return dd_damage_count(&vol->damage);
	case DD_STAT_OVERFLOWED:
		return READ_ONCE(vol->damage.overflowed);
	case DD_STAT_LOST_BLOCKS:
		return atomic64_read(&vol->map.lost);
	case DD_STAT_VERIFIED_AT:
		return le64_to_cpu(READ_ONCE(notes->verified_at));
	case DD_STAT_CHECKED_BLOCKS:
		return le64_to_cpu(READ_ONCE(notes->checked_blocks));
	case DD_STAT_UNCHECKED_BLOCKS:
		return le64_to_cpu(READ_ONCE(notes->unchecked_blocks));
	case DD_STAT_OLDEST_REQUEST:
		return max_t(long, dd_locks_age(&vol->locks), dd_commit_age(&vol->commit)) / HZ;
	case DD_STAT_INDEX_BYTES:
		return READ_ONCE(vol->budget.index_bytes);
	case DD_STAT_READ_CACHE_BYTES:
		return READ_ONCE(vol->budget.read_cache_bytes);
	case DD_STAT_METADATA_CACHE_BYTES:
		return READ_ONCE(vol->budget.shares.metadata);
	case DD_STAT_READ_CACHE_BLOCKS:
		return atomic_long_read(&vol->read_cache.blocks);
	case DD_STAT_SAMPLES_PENDING:
		return dd_sampler_is_pending(vol);
	case DD_STAT_INDEX_ENTRIES:
		return dd_index_entries(&vol->index);
	default:
		return dd_total(vol, counter);
	}
}

void dd_stat_print(struct dd_volume *vol, enum dd_counter counter, char text[DD_VALUE_SIZE])
{
	if (dd_counters[counter].type == DD_COUNTER_MODE)
		strscpy(text, dd_mode_names[dd_mode(vol)], DD_VALUE_SIZE);
	else if (dd_counters[counter].type == DD_COUNTER_FLAG)
		strscpy(text, value_of(vol, counter) ? "true" : "false", DD_VALUE_SIZE);
	else
		snprintf(text, DD_VALUE_SIZE, "%llu", value_of(vol, counter));
}
