// SPDX-License-Identifier: GPL-2.0-or-later
// The steps by which a range gets its content, and then a name. All are for Pool::change(),
// outside the lock.
#pragma once

#include <span>

#include "pool/devices.hpp"

namespace dedup::pool {

// By reference, or between domains by copying. Nothing may be writing to the source.
void clone_area(Pool& pool, Area from, uint64_t to);

// A disk, which may be in use, and the empty range of its domain that is to get its content.
struct Capture {
  Record disk;
  uint64_t to;
};

// Fixes one instant for all, by pausing their devices, and then copies their maps.
void capture_disks(Pool& pool, std::span<const Capture> captures);

// Throws if the area holds more than the disk's quota.
void require_within_quota(const Pool& pool, const Record& disk, Area area);
void warn_beyond_quota(const Pool& pool, const Record& disk, uint64_t held);

// These two make the content durable, and then take effect by one sector.

// Makes it ready, with all that have its deed. Starts it if it is a disk.
void finish(Pool& pool, uint64_t id);
// Gives a disk its spare range, and finishes the records that have this deed. It throws if the disk
// is open. `last_step` runs once nothing can write to the disk.
void switch_to_spare(Pool& pool, uint64_t disk, uint64_t deed = 0,
                     const std::function<void()>& last_step = {});

}  // namespace dedup::pool
