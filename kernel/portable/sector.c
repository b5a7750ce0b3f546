// SPDX-License-Identifier: GPL-2.0-or-later
/* The one place that seals and checks a metadata sector. */
#include <dm-dedup/format.h>

static const struct dd_trailer *trailer_of(const void *sector)
{
	return (const struct dd_trailer *)((const __u8 *)sector + DD_SECTOR_PAYLOAD);
}

static __le32 checksum(const void *sector, __u32 seed, __u64 address)
{
	const size_t before = DD_SECTOR_PAYLOAD + offsetof(struct dd_trailer, checksum);
	const size_t after = before + sizeof(__le32);
	const __le64 where = __cpu_to_le64(address);

	seed = dd_crc32c(seed, &where, sizeof(where));
	seed = dd_crc32c(seed, sector, before);
	return __cpu_to_le32(~dd_crc32c(seed, (const __u8 *)sector + after, DD_SECTOR_SIZE - after));
}

__u32 dd_checksum_seed(const __u8 *uuid)
{
	return dd_crc32c(~0U, uuid, DD_UUID_SIZE);
}

void dd_sector_seal(void *sector, __u32 seed, __u64 address, struct dd_page_id id)
{
	struct dd_trailer *trailer = (struct dd_trailer *)((__u8 *)sector + DD_SECTOR_PAYLOAD);

	memset(trailer, 0, sizeof(*trailer));
	trailer->index = __cpu_to_le64(id.index);
	trailer->kind = id.kind;
	trailer->level = id.level;
	trailer->magic = __cpu_to_le16(DD_SECTOR_MAGIC);
	trailer->checksum = checksum(sector, seed, address);
}

struct dd_page_id dd_sector_claim(const void *sector)
{
	const struct dd_trailer *trailer = trailer_of(sector);
	struct dd_page_id id = { 0, 0, 0 };

	if (trailer->magic == __cpu_to_le16(DD_SECTOR_MAGIC)) {
		id.index = __le64_to_cpu(trailer->index);
		id.kind = trailer->kind;
		id.level = trailer->level;
	}
	return id;
}

bool dd_sector_is_sound(const void *sector, __u32 seed, __u64 address, struct dd_page_id id)
{
	const struct dd_page_id claim = dd_sector_claim(sector);

	return claim.kind && claim.kind == id.kind && claim.level == id.level &&
	       claim.index == id.index &&
	       trailer_of(sector)->checksum == checksum(sector, seed, address);
}

void dd_page_seal(void *page, __u32 seed, __u64 block, struct dd_page_id id)
{
	size_t i;

	for (i = 0; i < DD_BLOCK_SECTORS; i++)
		dd_sector_seal((__u8 *)page + i * DD_SECTOR_SIZE, seed,
			       block * DD_BLOCK_SECTORS + i, id);
}

unsigned int dd_page_bad_sectors(const void *page, __u32 seed, __u64 block, struct dd_page_id id)
{
	unsigned int bad = 0;
	size_t i;

	for (i = 0; i < DD_BLOCK_SECTORS; i++)
		if (!dd_sector_is_sound((const __u8 *)page + i * DD_SECTOR_SIZE, seed,
					block * DD_BLOCK_SECTORS + i, id))
			bad |= 1U << i;
	return bad;
}
