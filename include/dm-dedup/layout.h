/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where everything is. Places are arithmetic on the group number, so formatting takes constant
 * time and a device can grow without limit.
 *
 * Group g is blocks [g, g + 1) * DD_GROUP_BLOCKS of the data device, and has a table area. With
 * one device that area opens the group, and map pages are allocated among the data. A metadata
 * device is cut into stripes instead: group g's table area, then a pool of map pages.
 *
 * A slot is a block's place in its group's counts. Pool slots follow those of the data blocks.
 */
#ifndef DM_DEDUP_LAYOUT_H
#define DM_DEDUP_LAYOUT_H

#include "format.h"

DD_BEGIN_DECLS

#define DD_MIN_DEVICE_BLOCKS	8192ULL				/* 32 MiB */
#define DD_MAX_DEVICE_BLOCKS	(1ULL << DD_ENTRY_BLOCK_BITS)	/* 64 PiB */
#define DD_MAX_LOGICAL_BLOCKS	(1ULL << 40)			/* 4 PiB */

#define DD_SUPER_COPIES		2U
#define DD_BACKUP_SUPER_BLOCK	6143ULL		/* the last block of the 24th MiB, on each device */
#define DD_HEAD_BLOCKS		256U		/* the first MiB holds only the first superblock */

#define DD_FIRST_SLOT_BLOCK	DD_HEAD_BLOCKS	/* a shared device's second MiB holds its slots */
#define DD_FIRST_STAMP_BLOCK	(DD_FIRST_SLOT_BLOCK + DD_SLOTS)	/* and then their stamps */

#define DD_GROUP_BLOCKS		32768U
#define DD_TABLE_BLOCKS		128U
#define DD_POOL_BLOCKS		128U
#define DD_STRIPE_BLOCKS	(DD_TABLE_BLOCKS + DD_POOL_BLOCKS)
#define DD_GROUP_SLOTS		(DD_GROUP_BLOCKS + DD_POOL_BLOCKS)
#define DD_COUNT_PAGES		33U
#define DD_FINGERPRINT_PAGES	64U

/* Offsets in a table area. */
#define DD_TABLE_DIRECTORY	0U		/* in every 64th group */
#define DD_TABLE_ROOT		1U		/* in group 0 */
#define DD_TABLE_COUNTS		2U
#define DD_TABLE_RANGES		35U		/* in group 0 */
#define DD_TABLE_CHANGES	38U		/* in group 0 */
#define DD_TABLE_CONTACT	46U		/* in a member's group 0: how to reach etcd */
#define DD_TABLE_DAMAGE		47U		/* in group 0 */
#define DD_TABLE_OWNER		55U		/* in group 0 */
#define DD_TABLE_INCIDENTS	56U		/* in group 0 */
#define DD_TABLE_FINGERPRINTS	64U

enum dd_use {
	DD_USE_DATA,
	DD_USE_TREE,
};

struct dd_geometry {
	__u64 logical_blocks;
	__u64 data_blocks;
	__u64 metadata_blocks;	/* 0 if the data device holds the metadata */
	__u64 member;		/* 1 in a cluster, whose data device has whole groups */
};

struct dd_place {
	__u64 group;
	unsigned int slot;
};

/* Slots [first, end). */
struct dd_slots {
	unsigned int first;
	unsigned int end;
};

static inline bool dd_is_split(const struct dd_geometry *geo)
{
	return geo->metadata_blocks != 0;
}

/* The three ways in which a cluster's member differs. Other volumes use its data device too. */
static inline bool dd_shares_device(const struct dd_geometry *geo)
{
	return geo->member != 0;
}

/* It writes only in the groups that it has been granted, and has only their space. */
static inline bool dd_has_grants(const struct dd_geometry *geo)
{
	return geo->member != 0;
}

/* Its map goes on with a ledger of pins and holds. */
static inline bool dd_has_ledger(const struct dd_geometry *geo)
{
	return geo->member != 0;
}

static inline __u64 dd_super_block(unsigned int copy)
{
	return copy != 0 ? DD_BACKUP_SUPER_BLOCK : 0;
}

/* Table blocks are on the device that holds the metadata. */
static inline __u64 dd_table_area(const struct dd_geometry *geo, __u64 group)
{
	if (dd_is_split(geo))
		return DD_HEAD_BLOCKS + group * DD_STRIPE_BLOCKS;
	return group != 0 ? group * DD_GROUP_BLOCKS : DD_HEAD_BLOCKS;
}

static inline __u64 dd_root_block(const struct dd_geometry *geo)
{
	return dd_table_area(geo, 0) + DD_TABLE_ROOT;
}

/* The index in the trailer of a group's count page or fingerprint page. */
static inline __u64 dd_table_index(__u64 group, unsigned int page)
{
	return group * 64 + page;
}

/* The block of any page but a superblock or a map page. */
__u64 dd_table_block(const struct dd_geometry *geo, struct dd_page_id id);

/* How many groups there are. With a metadata device, the last may have only a pool. */
__u64 dd_groups(const struct dd_geometry *geo);
/* The smallest metadata device for a data device of this size. */
__u64 dd_min_metadata_blocks(__u64 data_blocks);

/* The slots that may serve @use, but for the one of a backup superblock among them. */
struct dd_slots dd_group_slots(const struct dd_geometry *geo, __u64 group, enum dd_use use);
/* How many do, in one group and in all. With one device both uses count the same blocks. */
unsigned int dd_group_capacity(const struct dd_geometry *geo, __u64 group, enum dd_use use);
__u64 dd_capacity(const struct dd_geometry *geo, enum dd_use use);

static inline struct dd_place dd_place_of(const struct dd_geometry *geo, __u64 block,
					  enum dd_use use)
{
	struct dd_place place = { block / DD_GROUP_BLOCKS, (unsigned int)(block % DD_GROUP_BLOCKS) };

	if (use == DD_USE_TREE && dd_is_split(geo)) {
		place.group = (block - DD_HEAD_BLOCKS) / DD_STRIPE_BLOCKS;
		place.slot = (unsigned int)(block % DD_STRIPE_BLOCKS) + DD_GROUP_BLOCKS -
			     DD_TABLE_BLOCKS;
	}
	return place;
}

static inline __u64 dd_block_at(const struct dd_geometry *geo, __u64 group, unsigned int slot)
{
	if (slot >= DD_GROUP_BLOCKS)
		return dd_table_area(geo, group) + DD_TABLE_BLOCKS + (slot - DD_GROUP_BLOCKS);
	return group * DD_GROUP_BLOCKS + slot;
}

/* Whether a map entry may name this block. Ask before dd_place_of(). */
bool dd_block_is_usable(const struct dd_geometry *geo, __u64 block, enum dd_use use);

/* Whether the map may have an entry for this logical block, or for this place in the ledger. */
bool dd_map_covers(const struct dd_geometry *geo, __u64 logical);

/* Free blocks that data may not take: those kept for map pages, and the operator's reserve. */
__u64 dd_map_reserve(const struct dd_geometry *geo);
__u64 dd_operator_reserve(const struct dd_geometry *geo);

/* The sums that the superblock stores. */
struct dd_usage {
	__u64 data_used;
	__u64 tree_used;
	__u64 tables_used;
	__u64 directory_pages;
};

/* The four space figures as users see them. */
struct dd_space_figures {
	__u64 data_used;
	__u64 data_total;
	__u64 metadata_used;
	__u64 metadata_total;
};

struct dd_space_figures dd_space_figures_of(const struct dd_geometry *geo,
					    const struct dd_usage *usage, bool reserve_held);

DD_END_DECLS

#endif
