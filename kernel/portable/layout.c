// SPDX-License-Identifier: GPL-2.0-or-later
/* The arithmetic of groups, stripes and reserves. */
#include <dm-dedup/layout.h>

static __u64 between(__u64 value, __u64 low, __u64 high)
{
	if (value < low)
		return low;
	return value > high ? high : value;
}

static __u64 less(__u64 value, __u64 amount)
{
	return value > amount ? value - amount : 0;
}

static __u64 groups_in(__u64 blocks)
{
	return (blocks + DD_GROUP_BLOCKS - 1) / DD_GROUP_BLOCKS;
}

/* What lies before the first group's data, apart from a table area. */
static unsigned int head_of(const struct dd_geometry *geo)
{
	return dd_shares_device(geo) ? 2 * DD_HEAD_BLOCKS : DD_HEAD_BLOCKS;
}

__u64 dd_table_block(const struct dd_geometry *geo, struct dd_page_id id)
{
	switch (id.kind) {
	case DD_KIND_DIRECTORY:
		return dd_table_area(geo, id.index * DD_DIRECTORY_GROUPS) + DD_TABLE_DIRECTORY;
	case DD_KIND_RANGES:
		return dd_table_area(geo, 0) + DD_TABLE_RANGES + id.index;
	case DD_KIND_CHANGES:
		return dd_table_area(geo, 0) + DD_TABLE_CHANGES + id.index;
	case DD_KIND_CONTACT:
		return dd_table_area(geo, 0) + DD_TABLE_CONTACT;
	case DD_KIND_DAMAGE:
		return dd_table_area(geo, 0) + DD_TABLE_DAMAGE + id.index;
	case DD_KIND_OWNER:
		return dd_table_area(geo, 0) + DD_TABLE_OWNER;
	case DD_KIND_INCIDENTS:
		return dd_table_area(geo, 0) + DD_TABLE_INCIDENTS;
	default:
		return dd_table_area(geo, id.index / 64) + id.index % 64 +
		       (id.kind == DD_KIND_COUNTS ? DD_TABLE_COUNTS : DD_TABLE_FINGERPRINTS);
	}
}

__u64 dd_groups(const struct dd_geometry *geo)
{
	if (dd_is_split(geo))
		return (geo->metadata_blocks - DD_HEAD_BLOCKS) / DD_STRIPE_BLOCKS;
	/* A tail with no room beyond its table area is no group. */
	return groups_in(geo->data_blocks - DD_TABLE_BLOCKS);
}

__u64 dd_min_metadata_blocks(__u64 data_blocks)
{
	return between(DD_HEAD_BLOCKS + groups_in(data_blocks) * DD_STRIPE_BLOCKS,
		       DD_MIN_DEVICE_BLOCKS, ~0ULL);
}

struct dd_slots dd_group_slots(const struct dd_geometry *geo, __u64 group, enum dd_use use)
{
	struct dd_slots slots = { 0, 0 };

	if (group >= dd_groups(geo))
		return slots;
	if (use == DD_USE_TREE && dd_is_split(geo)) {
		slots.first = DD_GROUP_BLOCKS;
		slots.end = DD_GROUP_SLOTS;
		return slots;
	}
	slots.first = (group ? 0 : head_of(geo)) + (dd_is_split(geo) ? 0 : DD_TABLE_BLOCKS);
	slots.end = (unsigned int)between(less(geo->data_blocks, group * DD_GROUP_BLOCKS), 0,
					  DD_GROUP_BLOCKS);
	return slots;
}

unsigned int dd_group_capacity(const struct dd_geometry *geo, __u64 group, enum dd_use use)
{
	const struct dd_slots slots = dd_group_slots(geo, group, use);

	return slots.end - slots.first -
	       (dd_place_of(geo, DD_BACKUP_SUPER_BLOCK, use).group == group ? 1 : 0);
}

__u64 dd_capacity(const struct dd_geometry *geo, enum dd_use use)
{
	const __u64 groups = dd_groups(geo);

	if (!dd_is_split(geo))
		return between(geo->data_blocks, 0, groups * DD_GROUP_BLOCKS) -
		       groups * DD_TABLE_BLOCKS - DD_HEAD_BLOCKS - 1;
	if (use == DD_USE_TREE)
		return groups * DD_POOL_BLOCKS - 1;
	return geo->data_blocks - head_of(geo) - 1;
}

bool dd_block_is_usable(const struct dd_geometry *geo, __u64 block, enum dd_use use)
{
	struct dd_place place;
	struct dd_slots slots;

	if (block < DD_HEAD_BLOCKS || block == DD_BACKUP_SUPER_BLOCK)
		return false;
	place = dd_place_of(geo, block, use);
	slots = dd_group_slots(geo, place.group, use);
	return place.slot >= slots.first && place.slot < slots.end;
}

bool dd_map_covers(const struct dd_geometry *geo, __u64 logical)
{
	return logical < geo->logical_blocks ||
	       (dd_has_ledger(geo) && logical - DD_LEDGER_BASE < geo->data_blocks);
}

__u64 dd_map_reserve(const struct dd_geometry *geo)
{
	return dd_is_split(geo) ? 0 : between(geo->data_blocks / 1024, 32, 16384);
}

/* Enough for a filesystem to replay its log, delete and trim. A member has little space of its own. */
__u64 dd_operator_reserve(const struct dd_geometry *geo)
{
	return dd_has_grants(geo) ? 2048 : between(geo->data_blocks / 64, 256, 262144);
}

struct dd_space_figures dd_space_figures_of(const struct dd_geometry *geo,
					    const struct dd_usage *usage, bool reserve_held)
{
	/* The superblocks and the root belong to no group. */
	const __u64 fixed = DD_SUPER_COPIES + 1;
	__u64 room = less(dd_capacity(geo, DD_USE_DATA), usage->data_used);
	__u64 tree_room = less(dd_capacity(geo, DD_USE_TREE), usage->tree_used);
	struct dd_space_figures figures;

	if (reserve_held)
		room = less(room, dd_operator_reserve(geo));
	if (!dd_is_split(geo)) {
		tree_room = less(room, usage->tree_used);
		room = less(tree_room, dd_map_reserve(geo));
	}
	figures.data_used = usage->data_used;
	figures.data_total = usage->data_used + room;
	figures.metadata_used = fixed + usage->directory_pages + usage->tables_used +
				usage->tree_used;
	/* Table areas cannot run out, so only the room for map pages counts as free. */
	figures.metadata_total = figures.metadata_used + tree_room;
	return figures;
}
