// SPDX-License-Identifier: GPL-2.0-or-later
/* Set-associative tables. A bucket is one cache line at most, and has its newest entry first. */
#include <dm-dedup/sketch.h>

#define WAYS		8U
#define PAGE_BITS	(DD_ENTRY_BLOCK_BITS - 9)
#define MAX_LEVEL	16U

static __u64 mix(__u64 key)
{
	key = (key ^ key >> 31) * 0x9e3779b97f4a7c15ULL;
	key = (key ^ key >> 29) * 0xd6e8feb86659fd93ULL;
	return key ^ key >> 32;
}

static __u32 buckets_in(__u64 bytes, size_t entry_size)
{
	const __u64 buckets = bytes / WAYS / entry_size;

	return buckets >> 32 ? ~0U : (__u32)buckets;
}

/* The high half of a hash picks the bucket, and the low half is the tag. */
static size_t first_way(__u64 hash, __u32 buckets)
{
	return (size_t)((hash >> 32) * buckets >> 32) * WAYS;
}

static unsigned int level_for(__u32 buckets, __u64 span)
{
	unsigned int level = 0;

	while (level < MAX_LEVEL && (__u64)buckets * WAYS << level < span)
		level++;
	return level;
}

void dd_recent_init(struct dd_recent *recent, void *memory, __u64 bytes, __u64 span)
{
	recent->tags = memory;
	recent->buckets = buckets_in(bytes, sizeof(*recent->tags));
	recent->level = level_for(recent->buckets, span);
}

bool dd_recent_samples(const struct dd_recent *recent, __u64 key)
{
	return !(mix(key) & ((1U << recent->level) - 1));
}

/* Returns the key's way, or WAYS. */
static unsigned int recent_find(const struct dd_recent *recent, __u64 key, __u32 **bucket,
				__u32 *tag)
{
	const __u64 hash = mix(key);
	unsigned int way = 0;

	*bucket = recent->tags + first_way(hash, recent->buckets);
	*tag = (__u32)hash | 1;
	while (way < WAYS && DD_LOAD((*bucket)[way]) != *tag)
		way++;
	return way;
}

bool dd_recent_add(struct dd_recent *recent, __u64 key)
{
	__u32 *bucket, tag;
	const unsigned int found = recent_find(recent, key, &bucket, &tag);
	unsigned int way;

	for (way = found < WAYS ? found : WAYS - 1; way; way--)
		DD_STORE(bucket[way], DD_LOAD(bucket[way - 1]));
	DD_STORE(bucket[0], tag);
	return found < WAYS;
}

bool dd_recent_remove(struct dd_recent *recent, __u64 key)
{
	__u32 *bucket, tag;
	unsigned int way = recent_find(recent, key, &bucket, &tag);

	if (way == WAYS)
		return false;
	for (; way < WAYS - 1; way++)
		DD_STORE(bucket[way], DD_LOAD(bucket[way + 1]));
	DD_STORE(bucket[way], 0);
	return true;
}

void dd_hints_init(struct dd_hints *hints, void *memory, __u64 bytes)
{
	hints->words = memory;
	hints->buckets = buckets_in(bytes, sizeof(*hints->words));
}

/* A word is a tag, never 0, above a value of @bits bits. */
struct probe {
	__u64 *bucket;
	__u64 tag;		/* in its place in the word */
	unsigned int way;	/* WAYS if the tag is not there */
	__u64 value;
};

static inline struct probe probe(const struct dd_hints *hints, __u64 fingerprint, unsigned int bits)
{
	const __u64 hash = mix(fingerprint);
	struct probe found = { hints->words + first_way(hash, hints->buckets), hash << bits, 0, 0 };

	if (!found.tag)
		found.tag = 1ULL << bits;
#pragma GCC unroll 8
	for (found.way = 0; found.way < WAYS; found.way++) {
		found.value = DD_LOAD(found.bucket[found.way]) ^ found.tag;
		if (!(found.value >> bits))
			break;
	}
	return found;
}

void dd_sample_offer(struct dd_hints *samples, __u64 fingerprint, __u64 page)
{
	struct probe found = probe(samples, fingerprint, PAGE_BITS);
	/* Less one, an empty way ranks above all. */
	__u64 highest = found.tag - 1;
	unsigned int way, victim = found.way;

	if (found.way < WAYS) {
		DD_STORE(found.bucket[found.way], found.tag | page);
		return;
	}
#pragma GCC unroll 8
	for (way = 0; way < WAYS; way++) {
		const __u64 rank = DD_LOAD(found.bucket[way]) - 1;

		if (rank > highest) {
			highest = rank;
			victim = way;
		}
	}
	if (victim < WAYS)
		DD_STORE(found.bucket[victim], found.tag | page);
}

void dd_sample_withdraw(struct dd_hints *samples, __u64 fingerprint, __u64 page)
{
	const struct probe found = probe(samples, fingerprint, PAGE_BITS);

	if (found.way < WAYS && found.value == page)
		DD_STORE(found.bucket[found.way], 0);
}

bool dd_sample_find(const struct dd_hints *samples, __u64 fingerprint, __u64 *page)
{
	const struct probe found = probe(samples, fingerprint, PAGE_BITS);

	*page = found.value;
	return found.way < WAYS;
}

static void put_first(struct probe found, __u64 value)
{
	unsigned int way;

	for (way = found.way < WAYS ? found.way : WAYS - 1; way; way--)
		DD_STORE(found.bucket[way], DD_LOAD(found.bucket[way - 1]));
	DD_STORE(found.bucket[0], found.tag | value);
}

void dd_neighbour_add(struct dd_hints *neighbours, __u64 fingerprint, __u64 block)
{
	put_first(probe(neighbours, fingerprint, DD_ENTRY_BLOCK_BITS), block);
}

__u64 dd_neighbour_find(const struct dd_hints *neighbours, __u64 fingerprint)
{
	const struct probe found = probe(neighbours, fingerprint, DD_ENTRY_BLOCK_BITS);

	return found.way < WAYS ? found.value : 0;
}

void dd_ghosts_init(struct dd_ghosts *ghosts, void *memory, __u64 bytes, __u64 span)
{
	dd_hints_init(&ghosts->pages, memory, bytes);
	ghosts->level = level_for(ghosts->pages.buckets, span);
}

static bool is_sampled(const struct dd_ghosts *ghosts, __u64 fingerprint)
{
	return !(fingerprint & ((1U << ghosts->level) - 1));
}

void dd_ghost_add(struct dd_ghosts *ghosts, __u64 fingerprint, __u64 page)
{
	if (is_sampled(ghosts, fingerprint))
		put_first(probe(&ghosts->pages, fingerprint, PAGE_BITS), page);
}

bool dd_ghost_take(struct dd_ghosts *ghosts, __u64 fingerprint, __u64 *page)
{
	struct probe found;
	unsigned int way;

	if (!is_sampled(ghosts, fingerprint))
		return false;
	found = probe(&ghosts->pages, fingerprint, PAGE_BITS);
	if (found.way == WAYS)
		return false;
	for (way = found.way; way < WAYS - 1; way++)
		DD_STORE(found.bucket[way], DD_LOAD(found.bucket[way + 1]));
	DD_STORE(found.bucket[way], 0);
	*page = found.value;
	return true;
}
