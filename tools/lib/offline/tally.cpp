// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/tally.hpp"

#include <algorithm>
#include <map>

#include "sys/progress.hpp"

namespace dedup {
namespace {

constexpr uint64_t kNoEnd = ~uint64_t{0};

// Tallies the groups from `first` on. When memory runs out it gives up the highest.
class Pass {
 public:
  Pass(const dd_geometry* geometry, uint64_t first, uint64_t memory)
      : geometry_(geometry), first_(first), memory_(memory) {}

  void add(const MapPage& page) {
    if (page.id.level != DD_MAP_ROOT_LEVEL && dd_entry_has_block(page.block.value())) {
      add(page.block.value(), DD_USE_TREE);
    }
    if (page.id.level != 0) return;
    for (const uint64_t entry : page.entries) {
      if (is_data_entry(entry)) add(entry, DD_USE_DATA, dd_is_ledger_page(page.id));
    }
  }

  uint64_t end() const { return end_; }
  const std::map<uint64_t, GroupTally>& groups() const { return groups_; }

 private:
  void add(uint64_t address, dd_use use, bool in_ledger = false) {
    const dd_place place = dd_place_of(geometry_, dd_home_block(address), use);
    if (place.group < first_ || place.group >= end_) return;
    if (recent_ == nullptr || place.group != recent_group_) {
      recent_ = &groups_[place.group];
      recent_group_ = place.group;
    }
    bytes_ -= recent_->bytes();
    if (dd_is_packed(address)) {
      recent_->add_packed(address);
    } else {
      recent_->add(place.slot, use);
    }
    bytes_ += recent_->bytes();
    if (in_ledger) recent_->add_to_ledger();
    while (bytes_ > memory_ && groups_.size() > 1) {
      const auto highest = groups_.extract(std::prev(groups_.end()));
      bytes_ -= highest.mapped().bytes();
      end_ = highest.key();
      recent_ = nullptr;
    }
  }

  const dd_geometry* geometry_;
  uint64_t first_;
  uint64_t end_ = kNoEnd;
  uint64_t memory_;
  uint64_t bytes_ = 0;
  std::map<uint64_t, GroupTally> groups_;
  GroupTally* recent_ = nullptr;
  uint64_t recent_group_ = 0;
};

}  // namespace

uint32_t& GroupTally::make_cell(unsigned slot) {
  auto& page = pages_[slot / DD_COUNT_SLOTS];
  if (page == nullptr) {
    page = std::make_unique<Cells>();
    bytes_ += sizeof(Cells) + sizeof(GroupTally) + 64;
  }
  return (*page)[slot % DD_COUNT_SLOTS];
}

void GroupTally::add(unsigned slot, dd_use use) {
  uint32_t& value = make_cell(slot);
  if (use == DD_USE_TREE) {
    value |= kTree;
  } else if ((value & (kPacked - 1)) <= DD_COUNT_MAX) {
    ++value;
  }
}

void GroupTally::add_packed(uint64_t address) {
  const unsigned head = dd_pack_head(address) % DD_GROUP_BLOCKS;
  const auto [found, is_new] =
      packs_.try_emplace({head, dd_pack_length(address)}, PackUse{dd_pack_of(address), head});
  PackUse& use = found->second;
  if (is_new) {
    bytes_ += sizeof(PackUse) + 64;
    for (unsigned slot = head; slot < use.end(); ++slot) make_cell(slot) |= kPacked;
  }
  if (use.references <= DD_COUNT_MAX) ++use.references;
  use.last_place = std::max(use.last_place, dd_pack_place(address));
}

uint32_t GroupTally::count_in_pack(unsigned slot) const {
  auto found = std::prev(packs_.lower_bound({slot + 1, 0}));
  while (found->second.end() <= slot) --found;
  const PackUse& use = found->second;
  return use.slot == slot ? std::min(use.references, DD_COUNT_MAX) : DD_COUNT_TAIL + use.last_place;
}

std::vector<PackUse> GroupTally::packs() const {
  std::vector<PackUse> uses;
  uses.reserve(packs_.size());
  size_t furthest = 0;  // the one so far that ends last
  for (const auto& entry : packs_) {
    PackUse& use = uses.emplace_back(entry.second);
    for (unsigned slot = use.slot; slot < use.end(); ++slot) {
      if (references(slot) != 0) use.clash = "has a block that is also mapped as a plain one";
      if (is_tree(slot)) use.clash = "has a block that is also a map page";
    }
    PackUse& other = uses[furthest];
    if (&other != &use && other.end() > use.slot) {
      use.clash = other.clash =
          other.slot == use.slot ? "is mapped with two lengths" : "overlaps another";
    }
    if (use.end() > other.end()) furthest = uses.size() - 1;
  }
  return uses;
}

GroupSums GroupTally::sums() const {
  GroupSums sums;
  uint32_t previous = 0;
  for_each_used([&](unsigned slot) {
    const uint32_t current = count(slot);
    sums.add(current, previous);
    previous = current;
  });
  return sums;
}

void tally_groups(const Metadata& metadata, const OfflineOptions& options, const MapSource& source,
                  uint64_t groups, const GroupVisitor& visit) {
  const GroupTally unused;
  // The stored total is only a guess, so later passes go by the first.
  uint64_t map_pages = __le64_to_cpu(metadata.super().tree_used) + 1;
  for (uint64_t next = 0; next != kNoEnd;) {
    Pass pass(metadata.geometry(), next, options.memory);
    {
      ProgressBar bar("Reading the map", options.show_progress ? map_pages : 0);
      map_pages = 0;
      source([&](const MapPage& page) {
        pass.add(page);
        bar.set(++map_pages);
      });
    }
    ProgressBar bar("Going through the groups", options.show_progress ? pass.groups().size() : 0);
    for (const auto& [group, tally] : pass.groups()) {
      for (; next < std::min(group, groups); ++next) visit(next, unused);
      visit(group, tally);
      next = group + 1;
      bar.advance();
    }
    for (; next < std::min(pass.end(), groups); ++next) visit(next, unused);
    next = pass.end();
  }
}

}  // namespace dedup
