// SPDX-License-Identifier: GPL-2.0-or-later
// What lies where in a pool's logical space, and where a new range goes. Nothing here does I/O.
#pragma once

#include <functional>

#include "pool/table.hpp"

namespace dedup::pool {

using AreaVisitor = std::function<void(Area)>;
// Visits, in order, the parts of an area that hold data or may.
using DataWalk = std::function<void(Area, const AreaVisitor&)>;

// The most that leaves room for the table, and for the gaps.
inline constexpr uint64_t kMostDiskBlocks = uint64_t{1} << 38;

// An empty area with a gap on both sides, or none. Where it can, it leaves disks room to grow.
std::optional<Area> choose_area(const Table& table, uint64_t blocks, bool is_disk,
                                const DataWalk& walk);
bool can_grow_in_place(const Table& table, Area area, uint64_t blocks, const DataWalk& walk);

// The data that no record accounts for: one area for all that lies between two ranges.
std::vector<Area> find_strays(const Table& table, const DataWalk& walk);
// Disks that take in those, named found-1 and so on. They have no id yet.
std::vector<Record> disks_for_strays(const Table& table, const DataWalk& walk);

// Says which disk a part of the pool belongs to.
class Places {
 public:
  struct Part {
    Area area;
    std::string disk;  // or snapshot; empty if it is none's
    uint64_t offset;   // in blocks, from the start of that or else of the pool

    // For people.
    std::string owner() const;
  };

  explicit Places(const Table& table);

  void add(Area area, std::string name);
  std::vector<Part> split(Area area) const;

 private:
  std::map<uint64_t, Part> by_end_;
};

}  // namespace dedup::pool
