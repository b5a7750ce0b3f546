/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Small, lossy tables over memory that the caller provides, zeroed. Threads share them without a
 * lock: a race or a collision gives a wrong hint, and nothing relies on a hint.
 */
#ifndef DM_DEDUP_SKETCH_H
#define DM_DEDUP_SKETCH_H

#include "format.h"

DD_BEGIN_DECLS

/* Keys are fingerprints or block numbers. */

/* The keys seen most recently, or a sample of one in 1 << level of them, in 4 bytes each. */
struct dd_recent {
	__u32 *tags;
	__u32 buckets;
	unsigned int level;
};

/* Samples as sparsely as it must to reach back over @span keys. */
void dd_recent_init(struct dd_recent *recent, void *memory, __u64 bytes, __u64 span);
/* The next two are only for keys that it samples. Both return whether the key was there. */
bool dd_recent_samples(const struct dd_recent *recent, __u64 key);
bool dd_recent_add(struct dd_recent *recent, __u64 key);
bool dd_recent_remove(struct dd_recent *recent, __u64 key);

/* Fingerprints and where they are stored, in 8 bytes each. A table is one of two kinds. */
struct dd_hints {
	__u64 *words;
	__u32 buckets;
};

void dd_hints_init(struct dd_hints *hints, void *memory, __u64 bytes);

/*
 * Samples: of all fingerprints offered, those that hash lowest, with the number of their
 * fingerprint page. So the sample thins out evenly as the volume fills, and favours no age.
 */
void dd_sample_offer(struct dd_hints *samples, __u64 fingerprint, __u64 page);
void dd_sample_withdraw(struct dd_hints *samples, __u64 fingerprint, __u64 page);
bool dd_sample_find(const struct dd_hints *samples, __u64 fingerprint, __u64 *page);

/* Neighbours: the fingerprints added last, with their blocks. Finding returns 0 for none. */
void dd_neighbour_add(struct dd_hints *neighbours, __u64 fingerprint, __u64 block);
__u64 dd_neighbour_find(const struct dd_hints *neighbours, __u64 fingerprint);

/* Ghosts: one in 1 << level of the fingerprints added last, each with its fingerprint page. */
struct dd_ghosts {
	struct dd_hints pages;
	unsigned int level;
};

void dd_ghosts_init(struct dd_ghosts *ghosts, void *memory, __u64 bytes, __u64 span);
void dd_ghost_add(struct dd_ghosts *ghosts, __u64 fingerprint, __u64 page);
/* Removes it, and returns whether it was there. */
bool dd_ghost_take(struct dd_ghosts *ghosts, __u64 fingerprint, __u64 *page);

DD_END_DECLS

#endif
