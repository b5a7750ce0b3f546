/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A pool's table of disks, which lies in its first DD_DISK_TABLE_BLOCKS logical blocks. Only the tools
 * read it, and docs/format.md has the order in which they write it.
 *
 * A record is a sector, and stands alone. Each has a slot in both copies of the table, and the sound
 * one with the higher sequence counts. A block that has been written is never zeros again, and never
 * equal to another, so overwriting it needs no free space.
 */
#ifndef DM_DEDUP_POOL_H
#define DM_DEDUP_POOL_H

#include "format.h"

DD_BEGIN_DECLS

#define DD_DISK_MAGIC		"DD-DISKS"
#define DD_DISK_VERSION		1U
#define DD_DISK_COPIES		2U
#define DD_DISK_COPY_BLOCKS	(DD_MAX_DISKS / DD_BLOCK_SECTORS)
#define DD_DISK_NAME_SIZE	64U

/* The logical block that holds block @number of a copy. The copies share no leaf of the map. */
static inline __u64 dd_disk_table_block(unsigned int copy, __u64 number)
{
	return (__u64)copy * (DD_DISK_TABLE_BLOCKS / DD_DISK_COPIES) + number;
}

enum dd_disk_state {
	DD_DISK_FREE,
	DD_DISK_UNFINISHED,	/* counts as ready if a ready record has its deed; else is discarded */
	DD_DISK_READY,
	DD_DISK_REMOVING,
};

#define DD_DISK_MANUAL		1U	/* it does not start with the pool */

struct dd_disk_record {
	char magic[8];
	__le32 checksum;	/* CRC-32C of the 500 bytes that follow */
	__le16 slot;
	__u8 copy;
	__u8 version;
	__le64 sequence;	/* one more than the table's highest; 0 if the slot was never used */
	__u8 state;		/* the rest is zeros in a free record */
	__u8 domain;
	__u8 flags;
	__u8 padding[5];
	__le64 id;		/* the sequence that it was first written with */
	__le64 parent;		/* the id of a snapshot's disk; 0 for a disk */
	__le64 deed;		/* names what finishes several records at once, or is 0 */
	__le64 first;
	__le64 blocks;
	__le64 spare_first;	/* a range that is being built, or was replaced: a start discards it */
	__le64 spare_blocks;
	__le64 quota;		/* in blocks; 0 for none */
	__le64 created;		/* in seconds since 1970 */
	__u8 uuid[DD_UUID_SIZE];	/* of a snapshot's content, which keeps it when it is sent */
	char name[DD_DISK_NAME_SIZE];	/* both end with a NUL */
	char domain_name[DD_DISK_NAME_SIZE];	/* empty for domain 0 */
	__u8 unused[264];
};

static_assert(sizeof(struct dd_disk_record) == DD_SECTOR_SIZE, "disk");

static inline __u32 dd_disk_checksum(const struct dd_disk_record *record)
{
	const size_t from = offsetof(struct dd_disk_record, slot);

	return ~dd_crc32c(~0U, (const __u8 *)record + from, sizeof(*record) - from);
}

/* Whether this is what was written to that place, by any version. */
static inline bool dd_disk_is_sound(const struct dd_disk_record *record, unsigned int copy, __u64 slot)
{
	return memcmp(record->magic, DD_DISK_MAGIC, sizeof(record->magic)) == 0 && record->copy == copy &&
	       __le16_to_cpu(record->slot) == slot &&
	       __le32_to_cpu(record->checksum) == dd_disk_checksum(record);
}

/* The name of a disk, a snapshot or a domain. */
static inline bool dd_is_disk_name(const char *name, size_t length)
{
	size_t i;

	for (i = 0; i < length; i++) {
		const char c = name[i];

		if ((c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') &&
		    (c == '\0' || !strchr(i != 0 ? "#+-.:=_" : "#+:=_", c)))
			return false;
	}
	return length != 0 && length < DD_DISK_NAME_SIZE;
}

DD_END_DECLS

#endif
