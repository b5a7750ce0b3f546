// SPDX-License-Identifier: GPL-2.0-or-later
/* The one place that seals and checks a pack. */
#include <dm-dedup/pack.h>

static __le32 header_checksum(const struct dd_pack_header *header, __u64 pack)
{
	const __le64 where = __cpu_to_le64(pack);
	const size_t skipped = sizeof(header->checksum);

	return __cpu_to_le32(~dd_crc32c(dd_crc32c(~0U, &where, sizeof(where)),
					(const __u8 *)header + skipped,
					dd_pack_frame_offset(header->places) - skipped));
}

static size_t body_bytes(const struct dd_pack_header *header, __u64 pack)
{
	return (size_t)dd_pack_length(pack) * DD_BLOCK_SIZE - dd_pack_frame_offset(header->places);
}

static __le32 body_checksum(const struct dd_pack_header *header, __u64 pack)
{
	return __cpu_to_le32(~dd_crc32c(~0U, (const __u8 *)header + dd_pack_frame_offset(header->places),
					body_bytes(header, pack)));
}

__u64 dd_pack_fingerprint(const void *image, unsigned int place)
{
	return __le64_to_cpu(((const __le64 *)((const struct dd_pack_header *)image + 1))[place]);
}

void dd_pack_seal(void *image, __u64 pack, enum dd_hash hash, const __u64 *fingerprints,
		  unsigned int places, size_t frame_bytes)
{
	struct dd_pack_header *header = image;
	__le64 *stored = (__le64 *)(header + 1);
	unsigned int place;

	header->frame_bytes = __cpu_to_le32((__u32)frame_bytes);
	header->magic = __cpu_to_le16(DD_PACK_MAGIC);
	header->places = (__u8)places;
	header->hash = (__u8)hash;
	for (place = 0; place < places; place++)
		stored[place] = __cpu_to_le64(fingerprints[place]);
	memset((__u8 *)(stored + places) + frame_bytes, 0, body_bytes(header, pack) - frame_bytes);
	header->body_checksum = body_checksum(header, pack);
	header->checksum = header_checksum(header, pack);
}

const char *dd_pack_header_fault(const void *image, __u64 pack)
{
	const struct dd_pack_header *header = image;

	if (header->magic != __cpu_to_le16(DD_PACK_MAGIC) || header->places > DD_PACK_PLACES ||
	    header->checksum != header_checksum(header, pack))
		return "A pack's header is damaged";
	if (header->places <= dd_pack_length(pack) ||
	    dd_pack_length_for(header->places, __le32_to_cpu(header->frame_bytes)) != dd_pack_length(pack))
		return "A pack has an impossible size";
	if (header->hash != DD_HASH_SHA256 && header->hash != DD_HASH_XXHASH64)
		return "A pack names an unknown hash";
	return NULL;
}

const char *dd_pack_fault(const void *image, __u64 pack)
{
	const struct dd_pack_header *header = image;
	const char *fault = dd_pack_header_fault(image, pack);

	if (!fault && header->body_checksum != body_checksum(header, pack))
		return "A pack's content is damaged";
	return fault;
}
