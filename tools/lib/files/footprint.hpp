// SPDX-License-Identifier: GPL-2.0-or-later
// The bytes of a volume that some files or devices cover, and what those cost.
#pragma once

#include "files/coverage.hpp"
#include "live/range_space.hpp"

namespace dedup::files {

// In blocks. The last two are not known while a recount is awaited.
struct Figures {
  uint64_t mapped = 0;
  std::optional<uint64_t> stored = 0;
  std::optional<uint64_t> freed = 0;

  void operator+=(const Figures& other);
  bool operator==(const Figures&) const = default;
};

// Visits the mapped extents among these logical blocks, in order.
using MapWalk = std::function<void(Span blocks, const ExtentVisitor&)>;

class Footprint {
 public:
  void hold(Span bytes);
  // For what a trim would discard afterwards. A block is freed only if it is held, and all of its
  // bytes are released.
  void release(Span bytes) { released_.add(bytes); }

  Figures measure(const MapWalk& walk);

 private:
  Coverage held_;  // in blocks
  Coverage released_;
};

}  // namespace dedup::files
