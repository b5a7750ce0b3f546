// SPDX-License-Identifier: GPL-2.0-or-later
// Predicts the memory for the module's summaries of the map, with which a read costs one request.
#pragma once

#include <cstdint>
#include <map>

namespace dedup {

struct MapShape {
  uint64_t leaves = 0;
  uint64_t shelves = 0;  // stretches of 64 leaves that have any
  uint64_t breaks = 0;   // extents beyond the first of each leaf
  uint64_t stored_blocks = 0;
  uint64_t shared_pages = 0;  // pages of counts that have a shared block

  uint64_t summary_bytes() const;
  // The least `memory` that has room for them, in whole MiB.
  uint64_t memory_needed() const;
};

// Follows blocks as if they were written in order, and every duplicate were shared. A duplicate
// that does not follow what its first copy followed breaks an extent, and is taken to cause one
// more break where the duplicates end. That is counted in a sample which is chosen by content.
class MapShaper {
 public:
  explicit MapShaper(uint64_t most_samples) : most_samples_(most_samples) {}

  // Places only rise, and what they leave out is zeros.
  void add(uint64_t place, uint64_t hash);
  // A run that shares blocks elsewhere.
  void add_shared(uint64_t place, uint64_t blocks);
  MapShape finish(uint64_t stored_blocks) const;

 private:
  struct Content {
    uint64_t follows = 0;
    uint64_t jumps = 0;
    bool is_shared = false;
  };

  void cover(uint64_t place, uint64_t blocks);

  uint64_t most_samples_;
  std::map<uint64_t, Content> samples_;
  uint64_t highest_ = UINT64_MAX;  // of the hashes that are sampled
  uint64_t previous_ = 0;
  uint64_t end_ = 0;  // of the last data
  uint64_t mapped_ = 0;
  uint64_t hole_edges_ = 0;
  MapShape shape_;
};

}  // namespace dedup
