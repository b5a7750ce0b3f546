/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What a pack holds: a header, a fingerprint for each of its places, one zstd frame of their content,
 * and zeros to the end of its last block. It never changes. Its checksums cover its address, but not
 * the volume's UUID, which can change. @pack is dd_pack_of() an address that has no fault.
 */
#ifndef DM_DEDUP_PACK_H
#define DM_DEDUP_PACK_H

#include "format.h"

DD_BEGIN_DECLS

#define DD_PACK_MAGIC	0xdd9aU
#define DD_PACK_LEVEL	3	/* of zstd */

struct dd_pack_header {
	__le32 checksum;	/* of the address, the rest of the header, and the fingerprints */
	__le32 body_checksum;	/* of all that follows those */
	__le32 frame_bytes;
	__le16 magic;
	__u8 places;
	__u8 hash;		/* of the fingerprints, which a rehash leaves as they are */
};

static inline size_t dd_pack_frame_offset(unsigned int places)
{
	return sizeof(struct dd_pack_header) + places * sizeof(__le64);
}

static inline unsigned int dd_pack_length_for(unsigned int places, size_t frame_bytes)
{
	const size_t bytes = dd_pack_frame_offset(places) + frame_bytes;
	const unsigned int length = (unsigned int)((bytes + DD_BLOCK_SIZE - 1) / DD_BLOCK_SIZE);

	return length < DD_PACK_MIN_LENGTH ? DD_PACK_MIN_LENGTH : length;
}

/* The longest pack that is worth making: it saves an eighth, or if @eager, a block. */
static inline unsigned int dd_pack_longest(unsigned int places, bool eager)
{
	return places - (eager ? 1 : (places + 7) / 8);
}

/* The place whose fingerprint the group's table has for a block of the pack, to find it by. */
static inline unsigned int dd_pack_anchor(unsigned int places, unsigned int length, unsigned int block)
{
	return block * places / length;
}

__u64 dd_pack_fingerprint(const void *image, unsigned int place);

/* The frame is in its place already. */
void dd_pack_seal(void *image, __u64 pack, enum dd_hash hash, const __u64 *fingerprints,
		  unsigned int places, size_t frame_bytes);

/*
 * Both return NULL, or a constant sentence that names the fault. The first needs only the head block.
 * After the second, the frame lies within the image, and must give exactly the header's places.
 */
const char *dd_pack_header_fault(const void *image, __u64 pack);
const char *dd_pack_fault(const void *image, __u64 pack);

DD_END_DECLS

#endif
