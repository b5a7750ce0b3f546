// SPDX-License-Identifier: GPL-2.0-or-later
// Works out what a damaged map should become. It keeps no copy: each walk mends the map afresh
// from the device, and gives the same result.
#pragma once

#include <set>

#include "offline/ranges.hpp"
#include "repair/scan.hpp"

namespace dedup {

// What a walk found.
struct MendOutcome {
  RangeList ranges;  // lost, now or before, and uncertain
  uint64_t newly_lost_blocks = 0;
  uint64_t lost_blocks = 0;      // all that the mended map has
  uint64_t unproven_blocks = 0;  // the uncertain ones that had data, whether or not they keep it
  uint64_t pages_rebuilt = 0;    // in new blocks
  uint64_t pages_relinked = 0;   // found by the scan
  // Pages that are known to be gone, where nothing says which ranges they mapped.
  uint64_t missing_pages = 0;
};

class MapMender {
 public:
  enum class Change { kNone, kEdited, kNew };
  using Visitor = std::function<void(const MapPage&, Change)>;
  // Returns kLost, kUncertain or none, and always the same for a plain or a packed block.
  using Suspicion = std::function<std::optional<Trouble>(uint64_t address)>;

  // Without `search`, it takes the map's structure to be whole.
  MapMender(const Metadata& metadata, const OfflineOptions& options, bool search);

  // Settles blocks that have two uses, and finds room for new pages. Until then, a walk's new pages
  // have no block, and it shows rival copies of a leaf as well.
  void prepare(const BlockDevice& data);
  // From now on the entries of suspect data blocks are lost, or only those that are surely wrong.
  void suspect(Suspicion suspicion, bool keep_uncertain);
  // Visits the mended map, children before their parent.
  MendOutcome walk(const Visitor& visit);
  void walk_pages(const PageVisitor& visit);

 private:
  class Walk;

  std::set<uint64_t> find_cross_links(const BlockDevice& data);
  void find_room(uint64_t pages);

  const Metadata& metadata_;
  OfflineOptions options_;
  std::optional<PageScan> scan_;
  std::set<uint64_t> contested_;    // mapped as data, so not believed to be pages on looks alone
  std::set<uint64_t> overwritten_;  // plain blocks and packs where something else is stored
  std::vector<PhysicalBlock> room_;
  bool prepared_ = false;
  Suspicion suspicion_;
  bool keeps_uncertain_ = false;
};

}  // namespace dedup
