// SPDX-License-Identifier: GPL-2.0-or-later
// Holds back the I/O of some disks for a moment.
#pragma once

#include <span>

#include "pool/pool.hpp"

namespace dedup::pool {

// Suspends those that are started, runs `work`, and resumes them, even if this process is killed
// meanwhile. One that was suspended before stays so. The caller must claim the disks, must not hold
// the pool's lock, and must have no threads.
void while_paused(const Pool& pool, std::span<const Record> disks,
                  const std::function<void()>& work);

}  // namespace dedup::pool
