// SPDX-License-Identifier: GPL-2.0-or-later
// What a logical range stores, and what discarding it would free.
#pragma once

#include "live/replies.hpp"

namespace dedup {

struct RangeSpace {
  uint64_t mapped = 0;       // logical blocks that hold data
  uint64_t exclusive = 0;    // stored blocks whose references all lie in the range
  uint64_t shared = 0;       // stored blocks that it has in common with the rest of the volume
  uint64_t packed = 0;       // its different blocks that are in packs
  uint64_t pack_blocks = 0;  // that those packs take; each is wholly exclusive or shared

  uint64_t compression_saved() const { return packed > pack_blocks ? packed - pack_blocks : 0; }
  bool operator==(const RangeSpace&) const = default;
};

using ExtentVisitor = std::function<void(const Extent&)>;

// Each edge of a shared extent takes about 64 bytes.
inline constexpr size_t kMostEdges = 1 << 20;

// `walk` visits the range's extents. It is called again for each `most_edges` that the shared ones
// have. There is no answer while any of them awaits a recount.
std::optional<RangeSpace> measure_range(const std::function<void(const ExtentVisitor&)>& walk,
                                        size_t most_edges = kMostEdges);

}  // namespace dedup
