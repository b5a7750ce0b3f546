// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/check.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <utility>

#include "offline/range_table.hpp"
#include "offline/record.hpp"
#include "offline/tally.hpp"

namespace dedup {
namespace {

std::string count_text(uint32_t count) {
  if (dd_count_is_tail(count)) {
    return fmt::format("the tail of a pack of {} places", count - DD_COUNT_TAIL + 1);
  }
  return count == DD_COUNT_TREE ? "a map page" : std::to_string(count);
}

std::string sums_text(const GroupSums& sums) {
  std::string text = fmt::format("{} data blocks, {} map pages and {} references", sums.data_used,
                                 sums.tree_used, sums.references);
  if (sums.pack_blocks + sums.packed_blocks != 0) {
    text += fmt::format(", with {} blocks packed into {}", sums.packed_blocks, sums.pack_blocks);
  }
  return text;
}

// The slots of one count page that are wrong in the same way.
struct Miscount {
  unsigned slots = 0;
  unsigned first_slot = 0;
  uint32_t stored = 0;
  uint32_t actual = 0;

  void add(unsigned slot, uint32_t stored_count, uint32_t actual_count) {
    if (slots == 0) *this = {0, slot, stored_count, actual_count};
    ++slots;
  }
};

void add_ledger(LedgerFigures& figures, const Group& group, uint64_t entries, uint64_t used) {
  if (group.grant != DD_GRANT_FOREIGN) {
    ++figures.groups;
    figures.pinned += entries;
  } else {
    figures.borrowed += entries;
    figures.unheld += used - entries;
  }
}

class Checker {
 public:
  Checker(const Volume& volume, const OfflineOptions& options)
      : metadata_(volume),
        directory_(metadata_),
        record_(metadata_),
        volume_(volume),
        options_(options) {}

  CheckReport run() {
    report_.clean = is_clean(metadata_.super());
    if (is_in_cluster(metadata_.super())) report_.ledger.emplace();
    if (is_being_repaired(metadata_.super())) {
      found(DamageKind::kSuperblock, "A repair or a revert was interrupted: run it again");
    }
    if (!volume_.size_fault().empty()) found(DamageKind::kSize, volume_.size_fault());
    if (volume_.older() != Older::kNeither) found(DamageKind::kAge, volume_.age_fault());
    check_copies(volume_.metadata(), volume_.header());
    if (volume_.is_split()) check_copies(volume_.data(), volume_.data_header());

    bool first_pass = true;
    const auto source = [&](const PageVisitor& visit) {
      walk_map(metadata_, [&](const MapPage& page) {
        if (first_pass) check_map_page(page);
        visit(page);
      });
      first_pass = false;
    };
    tally_groups(metadata_, options_, source, metadata_.described_groups(),
                 [this](uint64_t group, const GroupTally& tally) { check_group(group, tally); });
    if (actual_.pack_blocks != 0 && !has_pack_feature(metadata_.super())) {
      found(DamageKind::kSuperblock, "The map has packs, but the superblock lacks their feature");
    }
    check_totals();
    check_ranges();
    for (const std::string& fault : record_.faults()) found(DamageKind::kRecord, fault);
    report_.record_is_incomplete = record_.is_incomplete();

    const dd_usage usage{actual_.data_used, actual_.tree_used, tables_used_,
                         metadata_.directory_pages()};
    report_.logical_blocks_mapped = actual_.references;
    report_.data_blocks_used = actual_.data_used;
    if (const auto& ledger = report_.ledger) {
      report_.logical_blocks_mapped -= ledger->pinned + ledger->borrowed;
      report_.data_blocks_used -= ledger->borrowed + ledger->unheld;
    }
    report_.pack_blocks = actual_.pack_blocks;
    report_.packed_blocks = actual_.packed_blocks;
    // As in the module, what a member borrows counts as saved.
    const uint64_t gross = report_.logical_blocks_mapped + actual_.pack_blocks;
    report_.data_blocks_saved =
        gross - std::min(gross, report_.data_blocks_used + actual_.packed_blocks);
    report_.map_pages = actual_.tree_used;
    report_.metadata_blocks_used =
        dd_space_figures_of(metadata_.geometry(), &usage, true).metadata_used;
    return std::move(report_);
  }

 private:
  void found(DamageKind kind, std::string text) { report_.damage.add(kind, std::move(text)); }
  // Where part of the map cannot be read, counts only seem too high.
  bool map_is_whole() const { return !report_.damage.has(DamageKind::kMap); }

  void check_copies(const BlockDevice& device, const dd_header& header) {
    for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
      if ((header.bad_copies >> copy & 1) == 0) continue;
      found(DamageKind::kSuperblock, fmt::format("The superblock in block {} of {} is damaged",
                                                 dd_super_block(copy), device.name()));
    }
  }

  void check_map_page(const MapPage& page) {
    report_.lost_blocks += std::ranges::count(page.entries, DD_ENTRY_LOST);
    if (page.fault == nullptr) return;
    const bool in_ledger = dd_is_ledger_page(page.id);
    found(DamageKind::kMap,
          fmt::format("The level {} map page in block {}, for {} from {}: {}", page.id.level,
                      page.block.value(), in_ledger ? "the ledger's blocks" : "logical blocks",
                      start_of(page.id).value() % DD_LEDGER_BASE, page.fault));
  }

  void check_group(uint64_t number, const GroupTally& tally) {
    const Group group = directory_.group(number);
    GroupSums actual = tally.sums();
    if (report_.ledger) add_ledger(*report_.ledger, group, tally.ledger(), actual.data_used);
    check_uses(number, tally);
    check_packs(tally);
    check_tables(number, group, tally, actual);
    actual_ += actual;
  }

  void check_tables(uint64_t number, const Group& group, const GroupTally& tally,
                    GroupSums& actual) {
    if (group.fault != nullptr) {
      found(DamageKind::kDirectory, fmt::format("Group {}: {}", number, group.fault));
      return;
    }
    described_ += group.sums;
    tables_used_ += group.tables_used();
    check_fingerprints(number, group);
    if (group.is_open()) {
      ++report_.open_groups;
      return;
    }
    if (number >= metadata_.described_groups()) {
      found(DamageKind::kDirectory,
            fmt::format("Group {} is in use, but lies beyond the directory's end", number));
      return;
    }
    bool counts_agree = true;
    for (unsigned page = 0; page < DD_COUNT_PAGES; ++page) {
      counts_agree &= check_counts(number, page, group, tally, actual);
    }
    if (counts_agree && group.sums != actual) {
      found(DamageKind::kDirectory, fmt::format("Group {} records {}, but has {}", number,
                                                sums_text(group.sums), sums_text(actual)));
    }
    if (counts_agree && group.ledger != tally.ledger()) {
      found(DamageKind::kDirectory,
            fmt::format("Group {} records {} blocks in the ledger, but has {}", number,
                        group.ledger, tally.ledger()));
    }
  }

  void check_uses(uint64_t number, const GroupTally& tally) {
    const uint64_t end = volume_.data().blocks();
    tally.for_each_used([&](unsigned slot) {
      const uint64_t block = dd_block_at(metadata_.geometry(), number, slot);
      if (tally.references(slot) != 0) {
        if (record_.at(PhysicalBlock(block)) != DD_FLAW_NONE) ++report_.bad_blocks;
        if (block >= end) ++report_.blocks_beyond_end;
      }
      if (tally.is_tree(slot) && tally.references(slot) != 0) {
        found(DamageKind::kCrossLink,
              fmt::format("Block {} is a map page, but is also mapped as data", block));
      } else if (tally.references(slot) > DD_COUNT_MAX) {
        found(DamageKind::kCounts,
              fmt::format("Block {} has more references than a count can hold", block));
      }
    });
  }

  void check_packs(const GroupTally& tally) {
    const uint64_t end = volume_.data().blocks();
    for (const PackUse& use : tally.packs()) {
      const uint64_t head = dd_pack_head(use.pack);
      const uint64_t length = dd_pack_length(use.pack);
      if (record_.at(PhysicalBlock(head)) != DD_FLAW_NONE) ++report_.bad_blocks;
      report_.blocks_beyond_end += head + length - std::clamp(end, head, head + length);
      if (use.clash != nullptr) {
        found(DamageKind::kCrossLink,
              fmt::format("The pack of {} blocks from block {} {}", length, head, use.clash));
      } else if (use.references > DD_COUNT_MAX) {
        found(DamageKind::kCounts,
              fmt::format("The pack in block {} has more references than a count can hold", head));
      }
    }
  }

  void check_fingerprints(uint64_t number, const Group& group) {
    for (unsigned page = 0; page < DD_FINGERPRINT_PAGES; ++page) {
      if (!group.has_fingerprint_page(page) || group.is_stale(page)) continue;
      const Page stored = metadata_.read_table(fingerprints_id(number, page));
      if (stored.is_sound()) continue;
      found(DamageKind::kFingerprints,
            fmt::format("Fingerprint page {} of group {} {}", page, number, stored.fault()));
    }
  }

  // Returns whether the page agrees with the map. The map does not know how many places a pack has,
  // so its first tail's word on that goes into `sums`.
  bool check_counts(uint64_t number, unsigned page, const Group& group, const GroupTally& tally,
                    GroupSums& sums) {
    const bool written = group.has_count_page(page);
    if (!written && !tally.has_page(page)) return true;
    const Page stored = written ? metadata_.read_table(counts_id(number, page)) : Page{};
    if (written && !stored.is_sound()) {
      found(DamageKind::kCounts,
            fmt::format("Count page {} of group {} {}", page, number, stored.fault()));
      return false;
    }
    Miscount leaked;
    Miscount wrong;
    for (uint32_t i = 0, actual = 0; i < DD_COUNT_SLOTS; ++i) {
      const unsigned slot = page * DD_COUNT_SLOTS + i;
      const uint32_t count = written ? dd_count_get(stored.bytes.data(), i) : 0;
      const uint32_t previous = std::exchange(actual, tally.count(slot));
      if (dd_count_is_tail(actual) && dd_count_is_tail(previous)) {
        actual = previous;
      } else if (dd_count_is_tail(actual) && dd_count_is_tail(count)) {
        sums.packed_blocks += dd_pack_holds(previous, count);
        sums.packed_blocks -= dd_pack_holds(previous, actual);
        actual = count;
      }
      if (count == actual) continue;
      const bool is_leak = actual == 0 || (count > actual && count <= DD_COUNT_MAX);
      (is_leak ? leaked : wrong).add(slot, count, actual);
    }
    report(DamageKind::kCounts, "have too low a count", number, wrong);
    if (map_is_whole()) report(DamageKind::kLeak, "are leaked", number, leaked);
    return leaked.slots + wrong.slots == 0;
  }

  void report(DamageKind kind, const char* what, uint64_t number, const Miscount& miscount) {
    if (miscount.slots == 0) return;
    found(kind, fmt::format("Blocks of group {} {} ({} in this page): block {} is counted as {}, "
                            "and the map makes it {}",
                            number, what, miscount.slots,
                            dd_block_at(metadata_.geometry(), number, miscount.first_slot),
                            count_text(miscount.stored), count_text(miscount.actual)));
  }

  void check_ranges() {
    if (!has_range_pages(metadata_.super())) return;
    for (const std::string& fault : read_range_table(metadata_).faults) {
      found(DamageKind::kRanges, fault);
    }
  }

  void check_totals() {
    if (!report_.clean) return;
    if (report_.open_groups != 0) {
      found(DamageKind::kTotals,
            fmt::format("The superblock says that no group is open, but {} are",
                        report_.open_groups));
      return;
    }
    if (report_.damage.has(DamageKind::kDirectory)) return;
    const dd_super& super = metadata_.super();
    const GroupSums stored{__le64_to_cpu(super.data_used), __le64_to_cpu(super.tree_used),
                           __le64_to_cpu(super.logical_mapped), __le64_to_cpu(super.pack_blocks),
                           __le64_to_cpu(super.packed_blocks)};
    if (stored != described_) {
      found(DamageKind::kTotals, fmt::format("The superblock records {}, but the groups {}",
                                             sums_text(stored), sums_text(described_)));
    }
    if (__le64_to_cpu(super.tables_used) != tables_used_) {
      found(DamageKind::kTotals,
            fmt::format("The superblock records {} table pages, but the groups {}",
                        __le64_to_cpu(super.tables_used), tables_used_));
    }
  }

  Metadata metadata_;
  Directory directory_;
  DamageRecord record_;
  const Volume& volume_;
  const OfflineOptions& options_;
  CheckReport report_;
  GroupSums actual_;
  GroupSums described_;
  uint64_t tables_used_ = 0;
};

}  // namespace

const char* damage_kind_name(DamageKind kind) {
  static constexpr std::array kNames{"superblock", "map",    "cross_link",   "directory", "counts",
                                     "leak",       "totals", "fingerprints", "ranges",    "record",
                                     "size",       "age",    "data",         "rehash",    "disks",
                                     "slot",       "owners", "unheld",       "unpinned"};
  return kNames.at(static_cast<size_t>(kind));
}

void DamageList::add(DamageKind kind, std::string text) {
  ++total_;
  kinds_ |= 1U << static_cast<unsigned>(kind);
  if (kept_.size() < kMostKept) kept_.push_back({kind, std::move(text)});
}

std::string DamageList::text() const {
  std::string lines;
  for (const Damage& damage : kept_) {
    lines += fmt::format("{}: {}\n", damage_kind_name(damage.kind), damage.text);
  }
  if (total_ > kept_.size()) lines += fmt::format("and {} more\n", total_ - kept_.size());
  return lines;
}

CheckReport check_metadata(const Volume& volume, const OfflineOptions& options) {
  return Checker(volume, options).run();
}

CheckReport check_volume(const Volume& volume, const OfflineOptions& options) {
  CheckReport report = check_metadata(volume, options);
  if (std::string text = known_data_damage(report); !text.empty()) {
    report.damage.add(DamageKind::kData, std::move(text));
  }
  if (is_being_rehashed(volume.header().super)) {
    report.damage.add(DamageKind::kRehash, "A rehash was interrupted: run dedupctl rehash again");
  }
  return report;
}

std::string known_data_damage(const CheckReport& report) {
  if (report.bad_blocks == 0) {
    if (!report.record_is_incomplete) return {};
    return "The record of bad blocks is incomplete: dedupctl verify makes it whole again";
  }
  return fmt::format(
      "{} stored blocks are on record as bad{}. That is damage to the data, which no repair mends: "
      "dedupctl verify lists the ranges to write again",
      report.bad_blocks, report.record_is_incomplete ? ", and the record is incomplete" : "");
}

}  // namespace dedup
