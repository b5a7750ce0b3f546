// SPDX-License-Identifier: GPL-2.0-or-later
// Has the module compare a running volume's data with its fingerprints, each stored block once.
// The module keeps the record of what is bad.
#pragma once

#include <functional>
#include <map>
#include <vector>

#include "offline/ranges.hpp"
#include "pass/primitives.hpp"
#include "pass/state.hpp"

namespace dedup::pass {

class Scrub {
 public:
  using Breather = std::function<void()>;

  // Throws if the loaded module cannot scrub.
  explicit Scrub(const Primitives& volume, const ScrubProgress& from = {});

  const ScrubProgress& progress() const { return progress_; }
  uint64_t percent() const { return is_done() ? 100 : progress_.position * 100 / end_; }
  bool is_done() const { return progress_.position >= end_; }
  // Whether name_ranges() must come before the next step, to bound the memory.
  bool is_full() const { return unrecorded_.size() >= kMostUnrecorded; }

  // Reads a bounded amount. Returns false, and does nothing, while a recount is under way.
  bool step();
  // Adds every logical range that shares a bad block among those passed since the last call.
  // `breathe` is called for each extent of the map.
  void name_ranges(RangeList& ranges, const Breather& breathe);
  // Once it is done: does the same, adds the lost ranges, and gives the module the sums.
  void finish(RangeList& ranges, const Breather& breathe);

 private:
  static constexpr size_t kMostUnrecorded = 1 << 18;

  struct Run {
    uint64_t first;
    Trouble trouble;
  };
  // Bad physical blocks, by where each run ends.
  using Runs = std::map<uint64_t, Run>;
  struct Step;

  Step read(uint64_t first, uint64_t count) const;
  Runs read_record() const;
  // Appends the parts of a mapped extent that are stored in these runs. Those have a pack by its
  // head.
  static void add_overlaps(const Runs& runs, const Extent& extent, std::vector<Range>& found);
  // Returns the number of lost blocks.
  uint64_t walk_map(RangeList& ranges, bool with_lost, const Breather& breathe);

  const Primitives& volume_;
  ScrubProgress progress_;
  uint64_t end_;
  uint64_t named_until_;
  Runs unrecorded_;  // single blocks for which the module's record has no room
};

using BadVisitor = std::function<void(LogicalBlock, PhysicalBlock, Trouble)>;
using ScrubPace = std::function<void(const ScrubProgress&)>;

// Reads a span, and so a block once for each sharer, and visits the bad ones in order. `pace` is
// called after each step.
ScrubProgress verify_span(const Primitives& volume, Span span, const BadVisitor& visit,
                          const ScrubPace& pace = {});

// Whether it awaits a recount that cannot end, since the volume cannot be written.
bool cannot_scrub_by_block(const Statistics& statistics);
// A whole scrub for such a volume, by verify_span().
ScrubProgress scrub_by_address(const Primitives& volume, RangeList& ranges, const ScrubPace& pace);

}  // namespace dedup::pass
