// SPDX-License-Identifier: GPL-2.0-or-later
// Goes through the regions that are due for packing, repacking or unpacking.
//
// One that shares nothing with others is dealt with at once. The rest go in rounds, each as large
// as memory allows: one walk of the map finds out who shares their blocks, then they are reworked,
// and then another walk has those sharers follow. Only that frees the old blocks, so it comes early
// when free space is short.
#pragma once

#include "pack/rework.hpp"

namespace dedup::pass {

// What packing needs of the pass that runs it.
class PackHost {
 public:
  virtual ~PackHost() = default;

  // Called between steps. It may sleep, change the circumstances, or throw.
  virtual void between_packs(uint64_t finished_regions) = 0;
  // Null if there is no whole index to keep right.
  virtual Index* index_for_packs() = 0;
};

class Packer {
 public:
  // It takes about `memory` bytes at most.
  Packer(PackHost& host, const Primitives& volume, const std::filesystem::path& directory,
         RegionTable& regions, const Circumstances& circumstances, uint64_t memory,
         PackReport& report);

  // Completes what an earlier pass left halfway.
  void resume();
  // If it `walks`, it also takes up the regions that wait. What the host throws loses no work.
  void run(bool walks);
  bool has_walked() const { return has_walked_; }

 private:
  uint64_t next_region(uint64_t from, uint64_t end) const;
  Packing goal_of(uint64_t number) const { return packing_for(regions_.get(number), now_); }
  uint64_t gather(uint64_t first, Census& census);
  void rework(const Layout& layout, Census* census);
  bool may_unpack_now() const;
  uint64_t blocks_taken() const { return report_.pack_blocks + report_.unpacked; }
  void settle();
  void breathe() { host_.between_packs(finished_); }

  PackHost& host_;
  const Primitives& volume_;
  RegionTable& regions_;
  const Circumstances& now_;
  const uint64_t memory_;
  PackReport& report_;
  const FingerprintKey key_ = FingerprintKey::of(volume_);
  RefusalTable refusals_;
  LinkLog log_;
  MapWalker walker_{volume_, [this] { breathe(); }};
  bool walks_ = false;
  bool has_walked_ = false;
  uint64_t finished_ = 0;
  uint64_t settled_at_ = 0;  // blocks_taken() then
  uint64_t allowance_ = 0;   // how many more may be taken until the next time
  unsigned failures_ = 0;    // regions in a row that found no room
};

// Throws unless all packs can be unpacked.
void check_unpackable(const Primitives& volume);

}  // namespace dedup::pass
