// SPDX-License-Identifier: GPL-2.0-or-later
// Counts the references to each block from the map alone, in bounded memory.
#pragma once

#include <memory>

#include "offline/map.hpp"

namespace dedup {

// What the map says about one group's blocks.
class GroupTally {
 public:
  // Returns whether that took a new page of memory.
  bool add(unsigned slot, dd_use use);
  // One of the references that were added is a pin or a hold.
  void add_to_ledger() { ++ledger_; }

  bool has_page(unsigned page) const { return pages_[page] != nullptr; }
  unsigned pages() const;
  // As a count page has it. A map page that is also named as data counts as a map page.
  uint32_t count(unsigned slot) const {
    return is_tree(slot) ? DD_COUNT_TREE : std::min(references(slot), DD_COUNT_MAX);
  }
  uint32_t references(unsigned slot) const { return cell(slot) & ~kTree; }
  bool is_tree(unsigned slot) const { return (cell(slot) & kTree) != 0; }
  GroupSums sums() const;
  uint32_t ledger() const { return ledger_; }

  // Calls `visit` for every slot that is in use, in ascending order.
  template <typename Visit>
  void for_each_used(Visit visit) const {
    for (unsigned page = 0; page < DD_COUNT_PAGES; ++page) {
      for (unsigned i = 0; has_page(page) && i < DD_COUNT_SLOTS; ++i) {
        if ((*pages_[page])[i] != 0) visit(page * DD_COUNT_SLOTS + i);
      }
    }
  }

 private:
  static constexpr uint32_t kTree = 1U << 31;
  using Cells = std::array<uint32_t, DD_COUNT_SLOTS>;

  uint32_t cell(unsigned slot) const {
    const auto& page = pages_[slot / DD_COUNT_SLOTS];
    return page ? (*page)[slot % DD_COUNT_SLOTS] : 0;
  }

  std::array<std::unique_ptr<Cells>, DD_COUNT_PAGES> pages_;
  uint32_t ledger_ = 0;
};

// Shows every page of a map to its argument, the same ones each time.
using MapSource = std::function<void(const PageVisitor&)>;
using GroupVisitor = std::function<void(uint64_t group, const GroupTally&)>;

// Visits, in ascending order, the first `groups` groups and every other that the map points into.
// It goes through `source` once for as many groups as fit in memory.
void tally_groups(const Metadata& metadata, const OfflineOptions& options, const MapSource& source,
                  uint64_t groups, const GroupVisitor& visit);

}  // namespace dedup
