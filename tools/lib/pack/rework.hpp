// SPDX-License-Identifier: GPL-2.0-or-later
// One look at one region for compression: chooses what to pack, repack or unpack, has the module do
// it, and keeps the index right. Sharers in other regions are left to forward_sharers().
#pragma once

#include "pack/forwarding.hpp"
#include "pass/index.hpp"

namespace dedup::pass {

// A stored block that a region uses.
struct Placed {
  LogicalBlock logical;  // the first that maps to it
  PhysicalBlock address;
  uint32_t places = 0;      // of its pack
  uint32_t own_places = 0;  // a bit for each of those that the region uses
  bool is_private = false;  // no other region uses it, or anything in its pack
  bool is_repeated = false;

  bool is_packed() const { return dd_is_packed(address.value()); }
  size_t slot() const { return logical.value() % kRegionBlocks; }
};

struct Layout {
  Layout(const Primitives& volume, uint64_t region);

  // Adds what the region cannot decide about by itself. Returns whether there is any.
  bool add_shared_to(Census& census, Packing goal) const;

  uint64_t number;
  std::vector<Placed> blocks;
  std::vector<Offer> repeats;  // the other logical blocks, each with its address
};

// In stored blocks.
struct PackReport {
  uint64_t packed = 0;
  uint64_t repacked = 0;
  uint64_t pack_blocks = 0;  // that both take now
  uint64_t incompressible = 0;
  uint64_t unpacked = 0;
  bool no_room = false;
  bool met_damage = false;

  uint64_t copied() const { return packed + repacked + unpacked; }
};

struct Workshop {
  const Primitives& volume;
  const FingerprintKey& key;
  const Circumstances& now;
  RegionTable& regions;
  RefusalTable& refusals;
  LinkLog& log;
  PackReport& report;
};

struct Job {
  Packing goal = Packing::kNone;
  Census* census = nullptr;  // without one, what other regions use has to wait
  Index* index = nullptr;
};

// Returns false if it lacked space. The region then stays due.
bool rework_region(const Workshop& shop, const Layout& layout, const Job& job);

}  // namespace dedup::pass
