// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "meta/group.h"
#include "meta/space.h"

static u64 reserved_in(struct dd_meta *meta, const struct dd_geometry *geo, enum dd_use use)
{
	u64 kept = use == DD_USE_DATA ? dd_map_reserve(geo) : 0;

	if (dd_setting(meta->base, DD_SET_RESERVE) == DD_RESERVE_HELD &&
	    (use == DD_USE_DATA || !dd_is_split(geo)))
		kept += dd_operator_reserve(geo);
	return kept;
}

static u64 reserved_from(struct dd_meta *meta, enum dd_use use)
{
	const struct dd_geometry geo = dd_usable_geometry(meta);

	return reserved_in(meta, &geo, use);
}

bool dd_space_fits_in(struct dd_meta *meta, u64 data_blocks)
{
	struct dd_geometry geo = meta->base->geo;
	const u64 pages = dd_is_split(&geo) ? 0 : atomic64_read(&meta->groups.tree_used);

	geo.data_blocks = data_blocks;
	return atomic64_read(&meta->groups.data_used) + pages + reserved_in(meta, &geo, DD_USE_DATA) <=
	       dd_capacity(&geo, DD_USE_DATA);
}

u64 dd_space_room(struct dd_meta *meta, enum dd_use use)
{
	const u64 free = dd_groups_free(meta, use);

	return free - min(free, reserved_from(meta, use));
}

u64 dd_space_room_for_packs(struct dd_meta *meta)
{
	const u64 free = dd_groups_free(meta, DD_USE_DATA);

	return free - min(free, reserved_from(meta, DD_USE_DATA) / 2);
}

bool dd_space_seems_enough(struct dd_meta *meta, unsigned int blocks)
{
	return dd_groups_free_at_best(meta, DD_USE_DATA) >= reserved_from(meta, DD_USE_DATA) + blocks &&
	       dd_groups_free_at_best(meta, DD_USE_TREE) >= reserved_from(meta, DD_USE_TREE) +
							    DD_MAP_ROOT_LEVEL;
}

struct dd_space_figures dd_space_figures(struct dd_meta *meta)
{
	const struct dd_usage usage = {
		.data_used = atomic64_read(&meta->groups.data_used),
		.tree_used = atomic64_read(&meta->groups.tree_used),
		.tables_used = atomic64_read(&meta->groups.tables_used),
		.directory_pages = READ_ONCE(meta->groups.pages),
	};
	const bool held = dd_setting(meta->base, DD_SET_RESERVE) == DD_RESERVE_HELD;
	const struct dd_geometry geo = dd_usable_geometry(meta);
	struct dd_space_figures figures = dd_space_figures_of(&geo, &usage, held);

	if (dd_has_grants(&meta->base->geo)) {
		const u64 capacity = dd_stake(meta, DD_STAKE_CAPACITY);
		const u64 reserve = held ? dd_operator_reserve(&meta->base->geo) : 0;

		figures.data_used = dd_stake(meta, DD_STAKE_USED);
		figures.data_total = max(figures.data_used, capacity - min(capacity, reserve));
	}
	return figures;
}

static bool is_low(u64 used, u64 total, u64 percent)
{
	return (total - used) * 100 < total * percent;
}

/* A member has little free space at the best of times. It is low if its supply is not keeping up. */
static bool lacks_supply(struct dd_meta *meta, const struct dd_space_figures *now)
{
	return now->data_total - now->data_used <
	       dd_setting(meta->base, DD_SET_CLUSTER_FREE) / DD_BLOCK_SIZE / 2;
}

/* A member's data is left out: it is supplied as it goes. */
static bool is_low_on_either(struct dd_meta *meta, const struct dd_space_figures *now, u64 percent)
{
	const bool split = dd_is_split(&meta->base->geo);
	/* On one device, map pages take their room from data. */
	const u64 pages = split ? 0 : atomic64_read(&meta->groups.tree_used);

	return (!dd_has_grants(&meta->base->geo) &&
		is_low(now->data_used + pages, now->data_total + pages, percent)) ||
	       (split && is_low(now->metadata_used, now->metadata_total, percent));
}

static bool turns_true(atomic_t *flag, bool value)
{
	return atomic_read(flag) != value && atomic_xchg(flag, value) != value && value;
}

static void watch_space(struct dd_meta *meta)
{
	const u64 percent = dd_setting(meta->base, DD_SET_LOW_WATER_PERCENT);
	const u64 extend_at = dd_setting(meta->base, DD_SET_AUTOEXTEND_PERCENT);
	const struct dd_space_figures now = dd_space_figures(meta);
	const bool unsupplied = dd_has_grants(&meta->base->geo) && lacks_supply(meta, &now);

	/* A recount changes the sums without any write. */
	if (dd_is_recounting(meta))
		dd_rise_forget(&meta->rise);
	else
		dd_rise_note(&meta->rise, now.data_used);
	if (turns_true(&meta->wants_extension, extend_at && is_low_on_either(meta, &now, 100 - extend_at)))
		dd_raise_event(meta->base);
	if (!turns_true(&meta->low_space, unsupplied || is_low_on_either(meta, &now, percent)))
		return;
	if (unsupplied)
		DMWARN_LIMIT("%s: less than half of cluster_free is free", meta->base->name);
	else
		DMWARN_LIMIT("%s: less than %llu%% of the space is free", meta->base->name, percent);
	dd_raise_event(meta->base);
}

void dd_space_taken(struct dd_meta *meta)
{
	watch_space(meta);
}

void dd_space_freed(struct dd_meta *meta)
{
	watch_space(meta);
	if (dd_space_room(meta, DD_USE_DATA) && dd_space_room(meta, DD_USE_TREE) &&
	    !dd_device_is_full(meta->base))
		dd_change_mode(meta->base, DD_MODE_OUT_OF_SPACE, DD_MODE_RW);
	meta->listener->room_changed(meta);
}
