// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "interface/stats.h"
#include "lookup/disks.h"
#include "lookup/index.h"
#include "lookup/sample.h"
#include "meta/damage.h"
#include "meta/group.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "meta/super.h"
#include "request/lock.h"

static unsigned int kinds_on_record(struct dd_base *base)
{
	unsigned int kind, kinds = 0;

	for (kind = 0; kind < DD_INCIDENT_KINDS; kind++)
		kinds += !!data_race(base->incidents.last[kind].count);
	return kinds;
}

static u64 value_of(struct dd_control *control, enum dd_counter counter)
{
	const struct dd_space_figures space = dd_space_figures(control->meta);
	const u64 references = atomic64_read(&control->meta->groups.references);
	const u64 pinned = dd_stake(control->meta, DD_STAKE_PINNED);
	const u64 borrowed = dd_stake(control->meta, DD_STAKE_BORROWED);
	const u64 mapped = references - min(references, pinned + borrowed);
	const u64 packs = min_t(u64, atomic64_read(&control->meta->groups.pack_blocks), space.data_used);
	const u64 packed = atomic64_read(&control->meta->groups.packed_blocks);
	const struct dd_notes *notes = &control->meta->header.super.notes;
	const bool recounting = dd_is_recounting(control->meta);

	switch (counter) {
	case DD_STAT_LOGICAL_BLOCKS:
		return control->base->geo.logical_blocks;
	case DD_STAT_LOGICAL_MAPPED:
		return mapped;
	case DD_STAT_DATA_USED:
		return space.data_used;
	case DD_STAT_DATA_TOTAL:
		return space.data_total;
	case DD_STAT_DATA_SAVED:
		return mapped - min(mapped, space.data_used - packs + packed);
	case DD_STAT_COMPRESSION_SAVED:
		return packed - min(packed, packs);
	case DD_STAT_PACK_BLOCKS:
		return packs;
	case DD_STAT_PACKED_BLOCKS:
		return packed;
	case DD_STAT_HAS_PACKS:
		return dd_may_have_packs(control->meta);
	case DD_STAT_PINNED:
		return pinned;
	case DD_STAT_BORROWED:
		return borrowed;
	case DD_STAT_RESERVE_BLOCKS:
		return dd_setting(control->base, DD_SET_RESERVE) == DD_RESERVE_HELD ?
		       dd_operator_reserve(&control->base->geo) : 0;
	case DD_STAT_METADATA_USED:
		return space.metadata_used;
	case DD_STAT_METADATA_TOTAL:
		return space.metadata_total;
	case DD_STAT_LOW_SPACE:
		return atomic_read(&control->meta->low_space);
	case DD_STAT_DEVICE_FULL:
		return dd_device_is_full(control->base);
	case DD_STAT_GROWTH_BLOCKS:
		return recounting ? 0 : dd_rise_until(&control->meta->rise, space.data_used).value;
	case DD_STAT_GROWTH_SECONDS:
		return recounting ? 0 : dd_rise_until(&control->meta->rise, space.data_used).seconds;
	case DD_STAT_INCIDENTS:
		return kinds_on_record(control->base);
	case DD_STAT_POOL:
		return control->base->is_pool;
	case DD_STAT_DISKS_PENDING:
		return dd_disks_are_pending(control->lookup);
	case DD_STAT_RECOUNT_PENDING:
		return recounting;
	case DD_STAT_RECOUNT_PERCENT:
		return recounting ? min(READ_ONCE(control->meta->recount.percent), 99U) : 100;
	case DD_STAT_OPEN_GROUPS:
		return atomic_read(&control->meta->groups.open);
	case DD_STAT_BAD_BLOCKS:
		return dd_damage_count(&control->meta->damage);
	case DD_STAT_OVERFLOWED:
		return READ_ONCE(control->meta->damage.overflowed);
	case DD_STAT_LOST_BLOCKS:
		return atomic64_read(&control->meta->map.lost);
	case DD_STAT_VERIFIED_AT:
		return le64_to_cpu(READ_ONCE(notes->verified_at));
	case DD_STAT_CHECKED_BLOCKS:
		return le64_to_cpu(READ_ONCE(notes->checked_blocks));
	case DD_STAT_UNCHECKED_BLOCKS:
		return le64_to_cpu(READ_ONCE(notes->unchecked_blocks));
	case DD_STAT_OLDEST_REQUEST:
		return max_t(long, dd_locks_age(&control->io->locks),
			     dd_commit_age(&control->meta->commit)) / HZ;
	case DD_STAT_INDEX_BYTES:
		return READ_ONCE(control->lookup->budget.index_bytes);
	case DD_STAT_READ_CACHE_BYTES:
		return READ_ONCE(control->lookup->budget.read_cache_bytes);
	case DD_STAT_METADATA_CACHE_BYTES:
		return READ_ONCE(control->lookup->budget.shares.metadata) +
		       READ_ONCE(control->meta->summaries.limit);
	case DD_STAT_SUMMARY_BYTES:
		return atomic_long_read(&control->meta->summaries.bytes);
	case DD_STAT_MISS_PERCENT:
		return DIV_ROUND_CLOSEST(100 * READ_ONCE(control->lookup->budget.miss_share),
					 DD_SHARE_ONE);
	case DD_STAT_MEMORY_BYTES:
		return READ_ONCE(control->lookup->budget.total);
	case DD_STAT_SWEEP_PENDING:
		return READ_ONCE(control->upkeep->sweeping);
	case DD_STAT_READ_CACHE_BLOCKS:
		return atomic_long_read(&control->lookup->read_cache.blocks);
	case DD_STAT_SAMPLES_PENDING:
		return dd_sampler_is_pending(control->lookup);
	case DD_STAT_INDEX_ENTRIES:
		return dd_index_entries(&control->lookup->index);
	default:
		return dd_total(control->base, counter);
	}
}

void dd_stat_print(struct dd_control *control, enum dd_counter counter, char text[DD_VALUE_SIZE])
{
	if (dd_counters[counter].type == DD_COUNTER_MODE)
		strscpy(text, dd_mode_names[dd_mode(control->base)], DD_VALUE_SIZE);
	else if (dd_counters[counter].type == DD_COUNTER_FLAG)
		strscpy(text, value_of(control, counter) ? "true" : "false", DD_VALUE_SIZE);
	else
		snprintf(text, DD_VALUE_SIZE, "%llu", value_of(control, counter));
}
