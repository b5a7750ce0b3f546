// SPDX-License-Identifier: GPL-2.0-or-later
// Finds the damage that a range of a running pool has taken over with its map. It reads no data.
#pragma once

#include "pool/pool.hpp"

namespace dedup::pool {

// The first block that is lost or on record as bad, in bytes from the area's start.
std::optional<uint64_t> first_known_damage(const Pool& pool, Area area);
// Notes that. It walks the map only if the pool's counters show some damage.
void warn_of_damage(const Pool& pool, const Record& record);

}  // namespace dedup::pool
