// SPDX-License-Identifier: GPL-2.0-or-later
// What a script asks of a volume besides I/O. protocol.h has the messages' meaning. All ranges are
// in blocks, and a refusal throws.
//
// These use the device mapper's ioctl, since libdevmapper cannot be linked statically.
#pragma once

#include <dm-dedup/layout.h>
#include <sys/types.h>

#include <cstdint>

namespace workload {

void clone_range(dev_t volume, uint64_t from, uint64_t to, uint64_t count);
void protect_range(dev_t volume, uint64_t first, uint64_t count);
// Shares the duplicates within the range, and makes some wrong offers too.
void share_range(dev_t volume, uint64_t first, uint64_t count);
// Stops early if there is no room.
void move_range(dev_t volume, uint64_t first, uint64_t count);
// Does nothing during a recount.
void pack_range(dev_t volume, uint64_t first, uint64_t count);
// Moves the range, and clears the feature bit if no pack is left.
void unpack_range(dev_t volume, uint64_t first, uint64_t count);
void grow_volume(dev_t volume, const dd_geometry& sizes);
// Sets the limit, or with 0 lifts it, and empties the tail in logical order.
void evacuate_volume(dev_t volume, uint64_t limit);
// Does that first.
void shrink_volume(dev_t volume, const dd_geometry& sizes);

}  // namespace workload
