// SPDX-License-Identifier: GPL-2.0-or-later
// Counts the references to each block from the map alone, in bounded memory.
#pragma once

#include <map>
#include <memory>
#include <vector>

#include "offline/map.hpp"

namespace dedup {

// What the map says about one pack. Entries with another length name another.
struct PackUse {
  uint64_t pack = 0;
  unsigned slot = 0;  // of its head
  uint32_t references = 0;
  unsigned last_place = 0;
  // Null, or what else the map has in its blocks, as words to follow its name.
  const char* clash = nullptr;

  unsigned end() const { return slot + dd_pack_length(pack); }
};

// What the map says about one group's blocks.
class GroupTally {
 public:
  void add(unsigned slot, dd_use use);
  void add_packed(uint64_t address);
  // One of the references that were added is a pin or a hold.
  void add_to_ledger() { ++ledger_; }

  bool has_page(unsigned page) const { return pages_[page] != nullptr; }
  // The memory that it takes, which is 0 if nothing is in use.
  uint64_t bytes() const { return bytes_; }
  // As a recount has it. Of clashing uses a map page comes first, and then a pack.
  uint32_t count(unsigned slot) const {
    if (is_tree(slot)) return DD_COUNT_TREE;
    return (cell(slot) & kPacked) != 0 ? count_in_pack(slot)
                                       : std::min(references(slot), DD_COUNT_MAX);
  }
  // To the block as a plain one.
  uint32_t references(unsigned slot) const { return cell(slot) & (kPacked - 1); }
  // In ascending order.
  std::vector<PackUse> packs() const;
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
  static constexpr uint32_t kPacked = 1U << 30;
  using Cells = std::array<uint32_t, DD_COUNT_SLOTS>;

  uint32_t cell(unsigned slot) const {
    const auto& page = pages_[slot / DD_COUNT_SLOTS];
    return page ? (*page)[slot % DD_COUNT_SLOTS] : 0;
  }

  uint32_t& make_cell(unsigned slot);
  uint32_t count_in_pack(unsigned slot) const;

  std::array<std::unique_ptr<Cells>, DD_COUNT_PAGES> pages_;
  std::map<std::pair<unsigned, unsigned>, PackUse> packs_;  // by slot and length
  uint64_t bytes_ = 0;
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
