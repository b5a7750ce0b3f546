/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The little that lets the format, parser and policy code compile in the kernel, in native C
 * and in C++.
 */
#ifndef DM_DEDUP_SHIM_H
#define DM_DEDUP_SHIM_H

#include <linux/types.h>
#include <asm/byteorder.h>

#ifdef __KERNEL__
#include <linux/bitops.h>
#include <linux/crc32c.h>
#include <linux/kernel.h>
#include <linux/string.h>
#else
#include <assert.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#endif

/* For words that threads share without a lock. */
#ifdef __KERNEL__
#define DD_LOAD(word) READ_ONCE(word)
#define DD_STORE(word, value) WRITE_ONCE(word, value)
#else
#define DD_LOAD(word) (word)
#define DD_STORE(word, value) ((word) = (value))
#endif

/* The second is for a word that is not 0. */
#ifdef __KERNEL__
#define dd_count_bits(word) hweight64(word)
#define dd_lowest_bit(word) __ffs64(word)
#else
#define dd_count_bits(word) ((unsigned int)__builtin_popcountll(word))
#define dd_lowest_bit(word) ((unsigned int)__builtin_ctzll(word))
#endif

#ifdef __cplusplus
#define DD_BEGIN_DECLS extern "C" {
#define DD_END_DECLS }
#else
#define DD_BEGIN_DECLS
#define DD_END_DECLS
#endif

DD_BEGIN_DECLS

/* CRC-32C with no inversion on the way in or out. Native programs supply their own. */
#ifdef __KERNEL__
static inline __u32 dd_crc32c(__u32 crc, const void *data, size_t length)
{
	return crc32c(crc, data, length);
}
#else
__u32 dd_crc32c(__u32 crc, const void *data, size_t length);
#endif

DD_END_DECLS

#endif
