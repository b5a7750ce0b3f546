// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/range_space.hpp"

#include <map>

namespace dedup {
namespace {

// Counts a range's references to the physical blocks of a window, which narrows to fit its memory.
class ReferenceWindow {
 public:
  static constexpr uint64_t kNoEnd = UINT64_MAX;

  ReferenceWindow(uint64_t first, size_t most_edges) : first_(first), most_edges_(most_edges) {}

  uint64_t end() const { return end_; }

  // Packed addresses lie beyond all blocks, so their edges tell how many places are in use.
  void add(const Extent& extent, uint64_t address) {
    add_span(address, extent.blocks, {1, extent.references});
    if (!extent.is_packed()) return;
    add_span(dd_pack_head(address), dd_pack_length(address),
             {extent.blocks, extent.blocks * extent.references, 1});
  }

  void add_to(RangeSpace& space) const {
    Level level;
    for (auto edge = edges_.begin(); edge != edges_.end();) {
      const uint64_t from = edge->first;
      level += edge->second;
      const uint64_t to = ++edge != edges_.end() ? edge->first : end_;
      if (level.seen == 0) continue;
      if (dd_is_packed(from)) {
        space.packed += to - from;
        continue;
      }
      if (level.packs != 0) space.pack_blocks += to - from;
      const bool all_inside = level.seen >= level.claimed / level.seen;
      (all_inside ? space.exclusive : space.shared) += to - from;
    }
  }

 private:
  // At an edge these are steps, modulo 2^64.
  struct Level {
    uint64_t seen = 0;     // references from the range
    uint64_t claimed = 0;  // the sum of the block's count, once for each of those
    uint64_t packs = 0;    // not 0 within a pack

    void operator+=(const Level& step) {
      seen += step.seen;
      claimed += step.claimed;
      packs += step.packs;
    }
  };

  void add_span(uint64_t block, uint64_t blocks, const Level& step) {
    const uint64_t from = std::max(block, first_);
    if (from >= block + blocks) return;
    add_edge(from, step);
    add_edge(block + blocks, {-step.seen, -step.claimed, -step.packs});
  }

  void add_edge(uint64_t block, const Level& step) {
    if (block >= end_) return;
    edges_[block] += step;
    if (edges_.size() > most_edges_) end_ = edges_.extract(std::prev(edges_.end())).key();
  }

  uint64_t first_;
  uint64_t end_ = kNoEnd;
  size_t most_edges_;
  std::map<uint64_t, Level> edges_;
};

}  // namespace

std::optional<RangeSpace> measure_range(const std::function<void(const ExtentVisitor&)>& walk,
                                        size_t most_edges) {
  RangeSpace space;
  for (uint64_t first = 0; first != ReferenceWindow::kNoEnd;) {
    ReferenceWindow window(first, most_edges);
    bool counts_known = true;
    walk([&](const Extent& extent) {
      if (first == 0) space.mapped += extent.blocks;
      if (!extent.physical) return;
      if (extent.references == 0) counts_known = false;
      if (extent.references > 1 || extent.is_packed())
        return window.add(extent, extent.physical->value());
      if (first == 0) space.exclusive += extent.blocks;
    });
    if (!counts_known) return std::nullopt;
    window.add_to(space);
    first = window.end();
  }
  return space;
}

}  // namespace dedup
