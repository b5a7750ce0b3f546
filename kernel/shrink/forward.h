/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where the blocks and packs that last left the tail have gone, so that their other references can follow
 * without reading either copy. There is room for one group's.
 *
 * A forward proves that the two are equal in the way of an index entry: it begins under a range lock that
 * keeps writers off the original, and whoever changes or frees a block says so first. That ends the forward
 * of an original. For a copy it raises a stamp, which other blocks have too, and then the bytes must be compared.
 *
 * All but the last are for the holder of the state lock, and for its tasks.
 */
#ifndef DD_FORWARD_H
#define DD_FORWARD_H

#include "control/state.h"

/* Returns NULL if there is no memory. They last until they are ended, which may sleep. */
struct dd_forwards *dd_forwards_get(struct dd_control *control);
void dd_forwards_end(struct dd_control *control);
/* Room for one pack. */
void *dd_forwards_image(struct dd_forwards *forwards);

/*
 * Each block is a plain one or a pack, and @tag is that of the entry's domain. Beginning comes before any
 * entry changes, and returns whether it had begun already. Finishing needs writers kept off the copy.
 */
bool dd_forward_begin(struct dd_forwards *forwards, dd_physical_t from, u16 tag);
void dd_forward_finish(struct dd_forwards *forwards, dd_physical_t from, dd_physical_t to);
/* Returns the copy, or 0. Ask whether it is proven once there is a reference to it. */
dd_physical_t dd_forward_of(struct dd_forwards *forwards, dd_physical_t from, u16 tag);
bool dd_forward_is_proven(struct dd_forwards *forwards, dd_physical_t from);

/* A block of the device is about to change or be freed, or is in doubt. Never sleeps. */
void dd_forwards_forget(struct dd_control *control, dd_physical_t block);

#endif
