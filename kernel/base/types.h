/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Block numbers and map entries, as types that the compiler keeps apart. */
#ifndef DD_TYPES_H
#define DD_TYPES_H

#include <dm-dedup/layout.h>

/* A block of the volume, as its users see it. */
typedef struct { u64 n; } dd_logical_t;
/*
 * A block of the data device, or where that is said, the address of a packed one. Block 0 never holds
 * data, and stands for none.
 */
typedef struct { u64 n; } dd_physical_t;
/* What a leaf says of a logical block. */
typedef struct { u64 stored; } dd_entry_t;

enum dd_entry_state {
	DD_HOLE,	/* it reads as zeros */
	DD_MAPPED,	/* to a plain block */
	DD_PACKED,
	DD_LOST,	/* reads of it fail */
};

static inline dd_logical_t dd_logical(u64 n)
{
	return (dd_logical_t){ n };
}

static inline dd_logical_t dd_logical_add(dd_logical_t logical, u64 count)
{
	return dd_logical(logical.n + count);
}

static inline dd_physical_t dd_physical(u64 n)
{
	return (dd_physical_t){ n };
}

static inline dd_physical_t dd_physical_add(dd_physical_t block, u64 count)
{
	return dd_physical(block.n + count);
}

static inline u64 dd_group_of(dd_physical_t block)
{
	return block.n / DD_GROUP_BLOCKS;
}

/* Where the references to a plain or a packed block are counted. */
static inline dd_physical_t dd_home_of(dd_physical_t block)
{
	return dd_physical(dd_home_block(block.n));
}

/* The last block of the device that a plain block or a packed one's pack takes. */
static inline dd_physical_t dd_last_block_of(dd_physical_t block)
{
	return dd_is_packed(block.n) ? dd_physical(dd_pack_head(block.n) + dd_pack_length(block.n) - 1) : block;
}

#define DD_HOLE_ENTRY	((dd_entry_t){ 0 })
#define DD_LOST_ENTRY	((dd_entry_t){ DD_ENTRY_LOST })

static inline dd_entry_t dd_entry_for(dd_physical_t block)
{
	return (dd_entry_t){ block.n };
}

static inline bool dd_entry_is(dd_entry_t entry, enum dd_entry_state state)
{
	if (state == DD_MAPPED)
		return dd_entry_has_block(entry.stored);
	if (state == DD_PACKED)
		return dd_is_packed(entry.stored);
	return entry.stored == (state == DD_LOST ? DD_ENTRY_LOST : 0);
}

/* Whether it is mapped or packed, and so holds a reference. */
static inline bool dd_entry_refers(dd_entry_t entry)
{
	return dd_entry_has_data(entry.stored);
}

/* Of such an entry. */
static inline dd_physical_t dd_entry_block(dd_entry_t entry)
{
	return dd_physical(entry.stored);
}

static inline bool dd_entry_same(dd_entry_t a, dd_entry_t b)
{
	return a.stored == b.stored;
}

static inline bool dd_entry_names(dd_entry_t entry, dd_physical_t block)
{
	return block.n && entry.stored == block.n;
}

/* The entry that continues this one's extent, @count blocks on. */
static inline dd_entry_t dd_entry_after(dd_entry_t entry, u64 count)
{
	return (dd_entry_t){ entry.stored + dd_entry_refers(entry) * count };
}

#endif
