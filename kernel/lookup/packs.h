/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reads packs, checks and decompresses them, and keeps the last few. All its memory is allocated once,
 * so it makes progress with none free. Whoever holds slots waits only for the data device.
 *
 * A pack is read by someone who keeps it from being freed, by a range lock or a reference. What is kept
 * of it is forgotten before another pack at that address is published.
 */
#ifndef DD_PACKS_H
#define DD_PACKS_H

#include <dm-dedup/flaws.h>

#include "lookup/state.h"

#define DD_PACK_BYTES		(DD_PACK_PLACES * DD_BLOCK_SIZE)
#define DD_PACKS_AT_ONCE	16U

/* Packs that are read together. Start with a count of 0. */
struct dd_pack_set {
	unsigned int count;
	unsigned long loads;	/* a bit for each that its user reads from the device */
	u64 packs[DD_PACKS_AT_ONCE];
	struct dd_pack_slot *slots[DD_PACKS_AT_ONCE];
};

void dd_packs_init(struct dd_packs *packs);
void dd_packs_destroy(struct dd_packs *packs);
/* With the state lock, before the first pack is read or made. Gives -ENOMEM. */
int dd_packs_enable(struct dd_lookup *lookup);
void dd_packs_forget(struct dd_packs *packs, dd_physical_t block);

/* Adds a block's pack, or returns false if there is no room for it. */
bool dd_pack_set_add(struct dd_pack_set *set, dd_physical_t block);
/* Neighbours take one request. A pack that is wrong goes on record. Hold one set at a time. */
void dd_pack_set_get(struct dd_lookup *lookup, struct dd_pack_set *set);
/* Returns a block's content, or NULL if it cannot be had. */
const void *dd_pack_set_block(struct dd_pack_set *set, dd_physical_t block);
void dd_pack_set_put(struct dd_lookup *lookup, struct dd_pack_set *set);

/* Reads a plain or a packed block, or the sources of the wanted buffers. Both give -EIO. */
int dd_block_read(struct dd_lookup *lookup, dd_physical_t block, void *data);
int dd_buffers_read(struct dd_lookup *lookup, struct list_head *buffers, unsigned int count);

/* Reads a pack from the device, and records nothing, so it may be one that is being freed. */
enum dd_flaw dd_pack_verify(struct dd_lookup *lookup, dd_physical_t block);
/* Returns how many places it has, or 0 if it is unsound. @content may be @image. */
unsigned int dd_pack_decode(struct dd_packs *packs, const void *image, u64 pack, void *content);

/*
 * Gets the fingerprints of any block's pack, which without a reference are hints. Returns how many
 * blocks it had to read, or -EAGAIN unless it @may_read, or -ENODATA if they are of another hash, or -EIO.
 */
int dd_pack_list(struct dd_lookup *lookup, dd_physical_t block, bool may_read,
		 struct dd_pack_listing *listing);

#endif
