// SPDX-License-Identifier: GPL-2.0-or-later
// Taking snapshots, and going back to one.
#pragma once

#include <span>

#include "pool/names.hpp"
#include "pool/pool.hpp"

namespace dedup::pool {

// Throws a UsageError for what no pool would take.
void check_snapshots(std::span<const Subject> subjects);
// All are of one instant, and either all or none come to exist.
void take_snapshots(Pool& pool, std::span<const Subject> subjects);

// Gives the disk the snapshot's content and size, and keeps every snapshot. `yes` is for confirm().
void roll_back(Pool& pool, const Subject& snapshot, bool yes);

}  // namespace dedup::pool
