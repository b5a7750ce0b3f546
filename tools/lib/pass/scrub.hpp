// SPDX-License-Identifier: GPL-2.0-or-later
// Compares a running volume's data with its fingerprints.
#pragma once

#include <set>

#include "offline/ranges.hpp"
#include "primitives.hpp"

namespace dedup::pass {

class Scrub {
 public:
  Scrub(const Primitives& volume, LogicalBlock from) : volume_(volume), position_(from) {}

  LogicalBlock position() const { return position_; }
  bool is_done() const { return position_ >= volume_.whole().end(); }
  // Physical blocks found bad since the last name_ranges().
  uint64_t bad_blocks() const { return bad_.size(); }
  // Whether name_ranges() must come before the next step, to bound the memory.
  bool is_full() const { return bad_.size() >= kMostBadBlocks; }

  // Reads a bounded amount.
  void step();
  // Adds every logical range of the volume that is lost or shares one of the bad blocks.
  // `breathe` is called for each extent of the map.
  void name_ranges(RangeList& ranges, const std::function<void()>& breathe);

 private:
  static constexpr size_t kMostBadBlocks = 1 << 18;

  const Primitives& volume_;
  LogicalBlock position_;
  std::set<PhysicalBlock> bad_;
};

}  // namespace dedup::pass
