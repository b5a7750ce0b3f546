// SPDX-License-Identifier: GPL-2.0-or-later
#include "verify.hpp"

#include <algorithm>

#include "fingerprint.hpp"
#include "progress.hpp"
#include "tally.hpp"

namespace dedup {
namespace {

struct BadBlock {
  PhysicalBlock block;
  Trouble trouble;
};

class Verifier {
 public:
  // Half of the memory is for the tally, and half for the bad blocks.
  Verifier(const Volume& volume, const OfflineOptions& options)
      : metadata_(volume),
        directory_(metadata_),
        data_(volume.data()),
        memory_(options.memory / 2),
        bar_("Verifying", options.show_progress ? expected_blocks() : 0) {}

  VerifyReport run() {
    bool first_pass = true;
    const auto source = [&](const PageVisitor& visit) {
      walk_map(metadata_, [&](const MapPage& page) {
        if (first_pass && page.fault != nullptr && dd_is_ledger_page(page.id))
          ++report_.damaged_tables;
        visit(page);
      });
      first_pass = false;
    };
    tally_groups(metadata_, {.memory = memory_}, source, 0,
                 [this](uint64_t group, const GroupTally& tally) { verify_group(group, tally); });
    name_ranges(true);
    return std::move(report_);
  }

 private:
  uint64_t expected_blocks() {
    uint64_t blocks = 0;
    for (uint64_t number = 0; number < metadata_.described_groups(); ++number) {
      const Group group = directory_.group(number);
      blocks += group.has_exact_counts() ? group.sums.data_used : DD_GROUP_BLOCKS;
    }
    return blocks;
  }

  void verify_group(uint64_t number, const GroupTally& tally) {
    const Group group = directory_.group(number);
    if (group.fault != nullptr) ++report_.damaged_tables;
    for (unsigned page = 0; page < DD_FINGERPRINT_PAGES; ++page) {
      if (tally.has_page(page * DD_FINGERPRINT_SLOTS / DD_COUNT_SLOTS)) {
        verify_page(number, group, page, tally);
      }
      // Half, since a vector may hold twice what it needs.
      if (bad_.size() * sizeof(BadBlock) > memory_ / 2) name_ranges(false);
    }
  }

  void verify_page(uint64_t number, const Group& group, unsigned page, const GroupTally& tally) {
    const bool stale = group.is_stale(page);
    Page stored{};
    if (!stale && group.has_fingerprint_page(page)) {
      stored = metadata_.read_table(fingerprints_id(number, page));
      if (!stored.is_sound()) ++report_.damaged_tables;
    }
    const auto verify_block = [&](PhysicalBlock block, const Block* bytes) {
      const unsigned slot = block.value() % DD_FINGERPRINT_SLOTS;
      const unsigned sector = slot / (DD_FINGERPRINT_SLOTS / DD_BLOCK_SECTORS);
      const uint64_t expected = (stored.bad_sectors >> sector & 1) == 0
                                    ? dd_fingerprint_get(stored.bytes.data(), slot)
                                    : 0;
      if (bytes == nullptr) {
        ++report_.unreadable_blocks;
        bad_.push_back({block, Trouble::kUnreadable});
      } else if (expected == 0) {
        ++(stale ? report_.stale_blocks : report_.unknown_blocks);
      } else if (matches_fingerprint(metadata_.super().hash, *bytes, expected)) {
        ++report_.matching_blocks;
      } else {
        ++report_.mismatched_blocks;
        bad_.push_back({block, Trouble::kMismatch});
      }
    };
    for_each_run(
        page * DD_FINGERPRINT_SLOTS, (page + 1) * DD_FINGERPRINT_SLOTS,
        [&](unsigned slot) { return tally.references(slot) != 0; },
        [&](unsigned slot, unsigned length) {
          read_run(data_, PhysicalBlock(dd_block_at(metadata_.geometry(), number, slot)), length,
                   verify_block);
          bar_.advance(length);
        });
  }

  // Finds every sharer of the bad blocks so far. The last call adds the map's own trouble.
  void name_ranges(bool last) {
    walk_extents(metadata_, [&](const MapExtent& extent) {
      if (extent.state != MapExtent::State::kData) {
        const bool lost = extent.state == MapExtent::State::kLost;
        if (last) {
          report_.ranges.add(
              {extent.first, extent.length, lost ? Trouble::kLost : Trouble::kMapDamaged});
        }
        return;
      }
      auto bad = std::partition_point(bad_.begin(), bad_.end(), [&](const BadBlock& candidate) {
        return candidate.block < extent.physical;
      });
      for (; bad != bad_.end() && bad->block < extent.physical + extent.length; ++bad) {
        report_.ranges.add({extent.first + (bad->block - extent.physical), 1, bad->trouble});
      }
    });
    bad_.clear();
  }

  Metadata metadata_;
  Directory directory_;
  const BlockDevice& data_;
  uint64_t memory_;
  ProgressBar bar_;
  std::vector<BadBlock> bad_;  // ascending
  VerifyReport report_;
};

}  // namespace

VerifyReport verify_volume(const Volume& volume, const OfflineOptions& options) {
  return Verifier(volume, options).run();
}

}  // namespace dedup
