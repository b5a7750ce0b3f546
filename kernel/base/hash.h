/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Digests of buffers. The first DD_KEY_SIZE bytes find a block, and the rest, unless they are zeros,
 * prove a match: they are the rest of SHA-256, or else Poly1305 under the volume's random key, by
 * which two different blocks collide with a chance of 2^-95.
 */
#ifndef DD_HASH_H
#define DD_HASH_H

#include "base/base.h"
#include "base/compat.h"

#define DD_KEY_SIZE 8U

int dd_buffer_hash(struct dd_base *base, struct dd_buffer *buffer);
/* The same with xxhash64, in one pass with copying a block that may change meanwhile. */
void dd_buffer_copy_and_hash(struct dd_buffer *buffer, const void *block);
bool dd_blocks_are_equal(const void *a, const void *b);
/* Adds the keyed part to a digest, on a volume where comparing instead would take a seek. */
void dd_buffer_prove(struct dd_base *base, struct dd_buffer *buffer);
/* Hashes the wanted ones, about @count. SHA-256 is spread over the CPUs that have time for it. */
int dd_buffers_hash(struct dd_base *base, struct list_head *buffers, unsigned int count);
/* Reads the wanted ones, hashes each that can be read, and returns how many it tried. */
unsigned int dd_buffers_read_and_hash(struct dd_base *base, struct list_head *buffers);

static inline bool dd_block_is_zeros(const void *block)
{
	return !*(const u64 *)block && !memchr_inv(block, 0, DD_BLOCK_SIZE);
}

static inline enum dd_hash dd_hash_of(struct dd_base *base)
{
	return base->sha256 ? DD_HASH_SHA256 : DD_HASH_XXHASH64;
}

static inline bool dd_keys_digests(struct dd_base *base)
{
	return base->has_auto_hash && dd_setting(base, DD_SET_VERIFY) != DD_VERIFY_ALWAYS;
}

static inline u64 dd_digest_key(const u8 *digest)
{
	return get_unaligned_le64(digest);
}

/* Whether a digest's key, or a hashed buffer, fits a stored fingerprint, be that private or of any domain. */
static inline bool dd_key_matches(const u8 *key, u64 stored)
{
	return dd_fingerprint_matches(stored, dd_fingerprint_of(key));
}

static inline bool dd_buffer_matches(const struct dd_buffer *buffer, u64 stored)
{
	return dd_key_matches(buffer->digest, stored);
}

/* What to store for it, or 0 if it is not hashed. */
static inline u64 dd_buffer_fingerprint(const struct dd_buffer *buffer, bool protect)
{
	const u64 fingerprint = dd_fingerprint_of(buffer->digest);

	if (!buffer->hashed)
		return 0;
	return protect ? dd_fingerprint_private(fingerprint) : fingerprint;
}

#endif
