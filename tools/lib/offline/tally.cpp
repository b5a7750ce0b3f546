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
      if (dd_entry_has_block(entry)) add(entry, DD_USE_DATA, dd_is_ledger_page(page.id));
    }
  }

  uint64_t end() const { return end_; }
  const std::map<uint64_t, GroupTally>& groups() const { return groups_; }

 private:
  static constexpr uint64_t kPageCost = kBlockSize + sizeof(GroupTally) + 64;

  void add(uint64_t block, dd_use use, bool in_ledger = false) {
    const dd_place place = dd_place_of(geometry_, block, use);
    if (place.group < first_ || place.group >= end_) return;
    if (recent_ == nullptr || place.group != recent_group_) {
      recent_ = &groups_[place.group];
      recent_group_ = place.group;
    }
    if (recent_->add(place.slot, use)) ++pages_;
    if (in_ledger) recent_->add_to_ledger();
    while (pages_ * kPageCost > memory_ && groups_.size() > 1) {
      const auto highest = groups_.extract(std::prev(groups_.end()));
      pages_ -= highest.mapped().pages();
      end_ = highest.key();
      recent_ = nullptr;
    }
  }

  const dd_geometry* geometry_;
  uint64_t first_;
  uint64_t end_ = kNoEnd;
  uint64_t memory_;
  uint64_t pages_ = 0;
  std::map<uint64_t, GroupTally> groups_;
  GroupTally* recent_ = nullptr;
  uint64_t recent_group_ = 0;
};

}  // namespace

bool GroupTally::add(unsigned slot, dd_use use) {
  auto& page = pages_[slot / DD_COUNT_SLOTS];
  const bool is_new = page == nullptr;
  if (is_new) page = std::make_unique<Cells>();
  uint32_t& value = (*page)[slot % DD_COUNT_SLOTS];
  if (use == DD_USE_TREE) {
    value |= kTree;
  } else if ((value & ~kTree) <= DD_COUNT_MAX) {
    ++value;
  }
  return is_new;
}

unsigned GroupTally::pages() const {
  return std::ranges::count_if(pages_, [](const auto& page) { return page != nullptr; });
}

GroupSums GroupTally::sums() const {
  GroupSums sums;
  for_each_used([&](unsigned slot) { sums.add(count(slot)); });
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
