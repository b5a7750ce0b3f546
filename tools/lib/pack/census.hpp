// SPDX-License-Identifier: GPL-2.0-or-later
// Who else uses the blocks and packs that are to be replaced. Nothing leads from a block to its
// sharers, so one walk of the map answers that for as many as memory holds.
#pragma once

#include "pass/primitives.hpp"

namespace dedup::pass {

using Breather = std::function<void()>;

// Addresses come in units of DD_PACK_PLACES: a pack, or as many plain blocks.
inline uint64_t unit_of(PhysicalBlock address) { return address.value() / DD_PACK_PLACES; }
inline uint32_t place_bit(PhysicalBlock address) { return 1U << dd_pack_place(address.value()); }

// Blocks of one region that map to one unit, in sequence.
struct Link {
  LogicalBlock logical;
  PhysicalBlock address;
  uint64_t blocks = 0;
};

// Walks the map, 128 MiB at a time. After narrow(), it leaves out most of what was not marked.
class MapWalker {
 public:
  MapWalker(const Primitives& volume, Breather breathe)
      : volume_(volume), breathe_(std::move(breathe)) {}

  void walk(const std::function<void(std::span<const Link>)>& visit) const;
  void mark(LogicalBlock block);
  void narrow() { is_narrow_ = true; }
  void widen();

 private:
  const Primitives& volume_;
  Breather breathe_;
  std::vector<bool> marks_ = std::vector<bool>(1 << 20);
  bool is_narrow_ = false;
};

// A unit, with a bit for each of its places.
struct Source {
  uint64_t unit = 0;
  uint32_t seen = 0;    // a region that is being worked on uses it
  uint32_t held = 0;    // one that must be left alone does
  uint32_t taken = 0;   // it has been copied, and its sharers are to follow
  uint32_t failed = 0;  // it did not compress
};

class Census {
 public:
  explicit Census(uint64_t bytes);

  void add(PhysicalBlock address);
  // Until it is, there is room for another region's blocks.
  bool is_full();
  bool empty() const { return sources_.empty(); }
  // Fills in `seen` and `held`, and narrows the walker to where they are used.
  void take(MapWalker& walker, const std::function<Packing(uint64_t region)>& goal_of);
  // Only after that. Null if its unit was not added.
  Source* find(PhysicalBlock address);

 private:
  void compact();

  size_t capacity_;
  std::vector<Source> sources_;
};

}  // namespace dedup::pass
