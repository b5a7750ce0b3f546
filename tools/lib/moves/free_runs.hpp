// SPDX-License-Identifier: GPL-2.0-or-later
// What defragmentation knows of the free space. It is a hint: the module refuses a move to blocks
// that are taken. No run crosses the end of a group.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "moves/span.hpp"

namespace dedup::pass {

class FreeRuns {
 public:
  // It may overlap what is known.
  void add(PhysicalSpan run);
  // Takes from the start of a known run.
  void take(PhysicalSpan run);
  void drop(PhysicalBlock first);

  // The shortest run with that many blocks, but for those that touch `apart_from`.
  std::optional<PhysicalSpan> best_fit(uint64_t blocks, PhysicalSpan apart_from = {}) const;
  // These are 0 if there is none.
  uint64_t starting_at(PhysicalBlock block) const;
  uint64_t ending_at(PhysicalBlock block) const;
  uint64_t longest() const { return by_length_.empty() ? 0 : by_length_.rbegin()->first; }

  // Beyond so many, which take 16 MiB, it learns only of runs that hold a whole step.
  static constexpr size_t kMostRuns = 1 << 17;

 private:
  void add_within_group(PhysicalSpan run);
  void insert(PhysicalSpan run);

  std::map<PhysicalBlock, uint64_t> by_place_;
  std::set<std::pair<uint64_t, PhysicalBlock>> by_length_;
};

}  // namespace dedup::pass
