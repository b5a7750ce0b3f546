// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair/mender.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "offline/tally.hpp"

namespace dedup {
namespace {

// The entry for a new page that has no block yet.
constexpr uint64_t kUnplaced = kInvalidEntry - 1;
constexpr size_t kMostCrossLinks = 1 << 18;

// Adds the losers of a group's clashes with packs. A map page beats a pack, and a pack whose
// checksums hold beats the rest, since they show what the blocks have.
void settle_packs(const GroupTally& tally, PackReader& reader, std::set<uint64_t>& losers) {
  unsigned taken_until = 0;
  for (const PackUse& use : tally.packs()) {
    if (use.clash == nullptr) continue;
    reader.load(use.pack);
    const auto block_at = [&](unsigned slot) { return dd_pack_head(use.pack) + (slot - use.slot); };
    bool wins = reader.fault() == nullptr && use.slot >= taken_until;
    for (unsigned slot = use.slot; slot < use.end(); ++slot) {
      if (!tally.is_tree(slot)) continue;
      losers.insert(block_at(slot));
      wins = false;
    }
    if (!wins) {
      losers.insert(use.pack);
      continue;
    }
    taken_until = use.end();
    for (unsigned slot = use.slot; slot < use.end(); ++slot) {
      if (tally.references(slot) != 0) losers.insert(block_at(slot));
    }
  }
}

}  // namespace

class MapMender::Walk {
 public:
  Walk(MapMender& mender, const Visitor& visit)
      : mender_(mender), metadata_(mender.metadata_), visit_(visit) {}

  MendOutcome run() {
    MapPage root = read_map_page(metadata_, PhysicalBlock(dd_root_block(metadata_.geometry())),
                                 map_id(DD_MAP_ROOT_LEVEL, 0));
    mend_in_place(root);
    return std::move(outcome_);
  }

 private:
  // `link` is what the parent has for page `id`. Returns what it should have.
  uint64_t mend_link(dd_page_id id, uint64_t link) {
    if (dd_entry_has_block(link)) {
      MapPage page = read_map_page(metadata_, PhysicalBlock(link), id);
      // A block that shows no sign of being the page may be somebody's data, and is left alone.
      if (page.is_present) return mend_in_place(page);
    }
    const Clues clues = search(id, link != 0);
    if (!clues.copies.empty()) return relink(id, clues.copies);
    // With a link, even a bad one, the page is known to have existed.
    const bool existed = link != 0 && link != kUnsoundEntry;
    // The ledger holds no data, and what it has lost is taken back from etcd.
    const bool holds_data = !dd_is_ledger_page(id);
    if (clues.has_descendants || (existed && id.level == 0 && holds_data)) {
      return rebuild(id, link != 0);
    }
    if (existed) ++accounted_for_;
    if (link != 0 && holds_data) doubt(id);
    return 0;
  }

  struct Clues {
    std::vector<PhysicalBlock> copies;
    bool has_descendants = false;
  };

  // Only exact counts can overrule a sound parent that says there is no page.
  Clues search(dd_page_id id, bool parent_is_in_doubt) {
    constexpr size_t kMostCopies = 16;
    Clues clues;
    if (!mender_.scan_) return clues;
    mender_.scan_->visit_within(id, [&](const FoundPage& found) {
      if (!found.is_vouched &&
          (!parent_is_in_doubt || mender_.contested_.contains(found.block.value()))) {
        return true;
      }
      if (found.position != FoundPage::position_of(id)) {
        clues.has_descendants = true;
        return false;
      }
      if (found.is_vouched) {
        clues.copies = {found.block};
      } else if (clues.copies.size() < kMostCopies) {
        clues.copies.push_back(found.block);
      }
      return !found.is_vouched;
    });
    return clues;
  }

  // Where copies of a leaf disagree, neither is believed.
  uint64_t relink(dd_page_id id, const std::vector<PhysicalBlock>& copies) {
    ++outcome_.pages_relinked;
    MapPage page = read_map_page(metadata_, copies.front(), id);
    for (const PhysicalBlock block : std::span(copies).subspan(1)) {
      const MapPage rival = read_map_page(metadata_, block, id);
      if (!mender_.prepared_) {
        visit_(rival, Change::kNone);
        continue;
      }
      for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
        if (page.entries[slot] != rival.entries[slot]) page.entries[slot] = kInvalidEntry;
      }
    }
    return mend_in_place(page);
  }

  uint64_t rebuild(dd_page_id id, bool in_doubt) {
    MapPage page{id, PhysicalBlock(kUnplaced)};
    for (unsigned slot = 0; in_doubt && slot < DD_MAP_SLOTS; ++slot) {
      if (is_covered(metadata_.geometry(), id, slot)) page.entries[slot] = kUnsoundEntry;
    }
    if (mender_.prepared_) page.block = mender_.room_.at(outcome_.pages_rebuilt);
    ++outcome_.pages_rebuilt;
    ++accounted_for_;
    mend_entries(page);
    visit_(page, Change::kNew);
    return page.block.value();
  }

  uint64_t mend_in_place(MapPage& page) {
    const bool changed = mend_entries(page) || page.fault != nullptr;
    visit_(page, changed ? Change::kEdited : Change::kNone);
    if (page.id.level == DD_MAP_ROOT_LEVEL) count_missing_pages();
    return page.block.value();
  }

  // Returns whether any changed.
  bool mend_entries(MapPage& page) {
    bool changed = false;
    for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
      if (!is_covered(metadata_.geometry(), page.id, slot)) continue;
      const uint64_t entry = page.entries[slot];
      page.entries[slot] = page.id.level > 0 ? mend_link(child_of(page.id, slot), entry)
                                             : mend_data_entry(start_of(page.id) + slot, entry);
      changed |= page.entries[slot] != entry;
    }
    return changed;
  }

  uint64_t mend_data_entry(LogicalBlock logical, uint64_t entry) {
    const auto trouble =
        mender_.suspicion_ && is_data_entry(entry) ? mender_.suspicion_(entry) : std::nullopt;
    const bool is_uncertain = trouble == Trouble::kUncertain;
    const bool is_given_up =
        is_damaged_entry(entry) || (trouble && !(is_uncertain && mender_.keeps_uncertain_));
    if (logical.value() >= DD_LEDGER_BASE) return is_given_up ? 0 : entry;
    if (is_given_up ||
        mender_.overwritten_.contains(dd_is_packed(entry) ? dd_pack_of(entry) : entry)) {
      ++outcome_.newly_lost_blocks;
      entry = DD_ENTRY_LOST;
    }
    if (entry == DD_ENTRY_LOST) ++outcome_.lost_blocks;
    if (is_uncertain) ++outcome_.unproven_blocks;
    if ((entry == DD_ENTRY_LOST || is_uncertain) && mender_.prepared_) {
      outcome_.ranges.add({logical, 1, is_uncertain ? Trouble::kUncertain : Trouble::kLost});
    }
    return entry;
  }

  // Nothing was found for this range, and no sound page says that there was nothing.
  void doubt(dd_page_id id) {
    const uint64_t rest = metadata_.geometry()->logical_blocks - start_of(id).value();
    if (mender_.prepared_) {
      doubts_.add({start_of(id), std::min(span_of(id), rest), Trouble::kUncertain});
    }
  }

  // If the counts name no page beyond those accounted for, the ranges in doubt were empty.
  void count_missing_pages() {
    if (doubts_.empty()) return;
    const auto& scan = mender_.scan_;
    if (scan && scan->dead_pages() > accounted_for_) {
      outcome_.missing_pages = scan->dead_pages() - accounted_for_;
    }
    if (scan && scan->is_conclusive() && outcome_.missing_pages == 0) return;
    doubts_.for_each([&](const Range& range) { outcome_.ranges.add(range); });
  }

  MapMender& mender_;
  const Metadata& metadata_;
  const Visitor& visit_;
  MendOutcome outcome_;
  RangeList doubts_;
  uint64_t accounted_for_ = 0;  // pages that are gone, but whose place in the tree is known
};

MapMender::MapMender(const Metadata& metadata, const OfflineOptions& options, bool search)
    : metadata_(metadata), options_(options) {
  if (search) scan_.emplace(metadata, options);
}

void MapMender::suspect(Suspicion suspicion, bool keep_uncertain) {
  suspicion_ = std::move(suspicion);
  keeps_uncertain_ = keep_uncertain;
}

MendOutcome MapMender::walk(const Visitor& visit) { return Walk(*this, visit).run(); }

void MapMender::walk_pages(const PageVisitor& visit) {
  walk([&](const MapPage& page, Change) { visit(page); });
}

void MapMender::prepare(const BlockDevice& data) {
  for (;;) {
    std::set<uint64_t> cross_links = find_cross_links(data);
    if (std::ranges::includes(contested_, cross_links)) {
      overwritten_ = std::move(cross_links);
      break;
    }
    contested_.merge(cross_links);
  }
  const uint64_t pages = walk([](const MapPage&, Change) {}).pages_rebuilt;
  if (pages != 0) find_room(pages);
  prepared_ = true;
}

std::set<uint64_t> MapMender::find_cross_links(const BlockDevice& data) {
  std::set<uint64_t> blocks;
  PackReader reader(data);
  const auto visit = [&](uint64_t group, const GroupTally& tally) {
    tally.for_each_used([&](unsigned slot) {
      if (!tally.is_tree(slot) || tally.references(slot) == 0) return;
      blocks.insert(dd_block_at(metadata_.geometry(), group, slot));
    });
    settle_packs(tally, reader, blocks);
    if (blocks.size() + contested_.size() <= kMostCrossLinks) return;
    throw Error(metadata_.device().name() +
                ": Too many blocks have two uses in the map: save what is left with "
                "dedupctl export --keep-going");
  };
  tally_groups(
      metadata_, options_, [this](const PageVisitor& pages) { walk_pages(pages); }, 0, visit);
  return blocks;
}

// Each new page replaces one that is gone, so even a full volume has the room, unless its device
// has been cut short.
void MapMender::find_room(uint64_t pages) {
  const dd_geometry* geometry = metadata_.geometry();
  const auto visit = [&](uint64_t group, const GroupTally& tally) {
    const dd_slots slots = dd_group_slots(geometry, group, DD_USE_TREE);
    for (unsigned slot = slots.first; slot < slots.end && room_.size() < pages; ++slot) {
      const PhysicalBlock block(dd_block_at(geometry, group, slot));
      Block bytes;
      if (tally.count(slot) == 0 && dd_block_is_usable(geometry, block.value(), DD_USE_TREE) &&
          try_read(metadata_.device(), block, bytes)) {
        room_.push_back(block);
      }
    }
  };
  const uint64_t groups = metadata_.described_groups() + pages / (DD_POOL_BLOCKS - 1) + 1;
  tally_groups(
      metadata_, options_, [this](const PageVisitor& each) { walk_pages(each); },
      std::min<uint64_t>(groups, dd_groups(geometry)), visit);
  if (room_.size() == pages) return;
  throw Error(
      fmt::format("{}: There is no readable room for {} new map pages: repair a copy of it on a "
                  "sound device of "
                  "the full size",
                  metadata_.device().name(), pages));
}

}  // namespace dedup
