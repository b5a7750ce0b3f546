// SPDX-License-Identifier: GPL-2.0-or-later
// Empties the tail of a volume whose limit is stored.
//
// The module keeps a block shared only if it is asked for all the block's addresses before it moves
// on to another group. So each round reads the map for the addresses of the lowest blocks that are
// left, as many as fit in memory, and has those moved in physical order. Nothing is kept between
// rounds, so the next run of a command that was killed is just one more.
#pragma once

#include "shrink/tail.hpp"

namespace dedup::shrink {

// They take 16 bytes each.
inline constexpr size_t kMostReferrers = size_t{1} << 22;

// Both throw if there is no room or a block is bad, and after a signal while Interruptible.
void evacuate_data(const pass::Primitives& volume, PhysicalBlock limit,
                   size_t most_referrers = kMostReferrers);
void evacuate_map(const pass::Primitives& volume, PhysicalBlock limit);

}  // namespace dedup::shrink
