/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Digests of buffers. SHA-256 of many at once is spread over the CPUs that have time for it. */
#ifndef DD_HASH_H
#define DD_HASH_H

#include "base/base.h"

int dd_buffer_hash(struct dd_base *base, struct dd_buffer *buffer);
/* Hashes the wanted ones, of which there are about @count. */
int dd_buffers_hash(struct dd_base *base, struct list_head *buffers, unsigned int count);
/* Reads the wanted ones, hashes each that can be read, and returns how many it tried. */
unsigned int dd_buffers_read_and_hash(struct dd_base *base, struct list_head *buffers);

/* Whether a hashed buffer fits a stored fingerprint, be that private or not. */
static inline bool dd_buffer_matches(const struct dd_buffer *buffer, u64 stored)
{
	const u64 fingerprint = dd_fingerprint_of(buffer->digest);

	return stored == fingerprint || stored == dd_fingerprint_private(fingerprint);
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
