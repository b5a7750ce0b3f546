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

// What the volume still holds in a filesystem's free space. The trim that follows a deletion takes
// it too, so it keeps no block of the deleted files alive.
class Leftovers {
 public:
  Leftovers(Coverage& free_bytes, const MapWalk& walk);

  // The blocks that a trim alone frees. They are not known while a recount is awaited.
  std::optional<uint64_t> freed() const { return freed_; }
  // Visits, in order, those that may have a block or a pack in common with others.
  void for_each_shared(const ExtentVisitor& visit);

 private:
  struct Shared {
    uint64_t logical;
    uint64_t physical;
    uint64_t blocks;
    uint64_t references;

    // NOLINTNEXTLINE(modernize-use-nullptr): it flags the 0 in the generated comparison
    auto operator<=>(const Shared&) const = default;
  };

  Sorted<Shared> shared_{kMostInMemory};
  std::optional<uint64_t> freed_;
};

class Footprint {
 public:
  void hold(Span bytes);
  // For what a trim would discard afterwards. A block is freed only if it is held, and all of its
  // bytes are released.
  void release(Span bytes) { released_.add(bytes); }

  // What is freed is in addition to what a trim of the leftovers alone would free.
  Figures measure(const MapWalk& walk, const std::vector<Leftovers*>& leftovers = {});

 private:
  void visit_unheld(const std::vector<Leftovers*>& leftovers, const ExtentVisitor& visit);

  Coverage held_;  // in blocks
  Coverage released_;
};

}  // namespace dedup::files
