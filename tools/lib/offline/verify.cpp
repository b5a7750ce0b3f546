// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/verify.hpp"

#include <algorithm>
#include <set>

#include "base/error.hpp"
#include "sys/progress.hpp"

namespace dedup {
namespace {

struct BadBlock {
  PhysicalBlock block;
  Trouble trouble;
};

struct BadPack {
  unsigned first_place;  // those before it are sound
  Trouble trouble;
};

class Verifier {
 public:
  // Half of the memory is for the tally, and half for the bad blocks.
  Verifier(const Volume& volume, const OfflineOptions& options, const VerifyHooks& hooks)
      : metadata_(volume),
        directory_(metadata_),
        data_(volume.data()),
        memory_(options.memory / 2),
        hooks_(hooks),
        bar_(hooks.activity, options.show_progress ? expected_blocks() : 0),
        report_{DamageRecord(metadata_)},
        judge_(metadata_, report_.record) {
    judge_.match_by(hooks.matches);
    for (const auto& [block, flaw] : report_.record.blocks()) unvisited_.insert(block);
  }

  VerifyReport run() {
    bool first_pass = true;
    const auto source = [&](const PageVisitor& visit) {
      walk_map(metadata_, [&](const MapPage& page) {
        if (page.fault != nullptr) map_is_whole_ = false;
        if (first_pass && page.fault != nullptr && dd_is_ledger_page(page.id))
          ++report_.damaged_tables;
        visit(page);
      });
      first_pass = false;
    };
    tally_groups(metadata_, {.memory = memory_}, source, 0,
                 [this](uint64_t group, const GroupTally& tally) { verify_group(group, tally); });
    report_.damaged_tables += judge_.damaged_pages();
    name_ranges(true);
    finish_record();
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
    has_clash_ = std::ranges::any_of(tally.packs(), &PackUse::clash);
    if (directory_.group(number).fault != nullptr || has_clash_) ++report_.damaged_tables;
    judge_.judge_group(data_, number, tally, [this](const Judgement& judgement) {
      count(judgement);
      bar_.advance(judgement.blocks());
    });
    // Half, since a vector may hold twice what it needs.
    if (bad_.size() * sizeof(BadBlock) + bad_packs_.size() * 64 > memory_ / 2) name_ranges(false);
  }

  void count(const Judgement& judgement) {
    const PhysicalBlock block = judgement.home();
    const bool is_on_record = unvisited_.erase(block) != 0;
    if (judgement.places) bad_packs_[judgement.address] = {*judgement.places, Trouble::kMismatch};
    switch (judgement.verdict) {
      case Verdict::kMatches:
        report_.matching_blocks += judgement.blocks();
        if (is_on_record) report_.record.set(block, DD_FLAW_NONE);
        return;
      case Verdict::kStale:
        report_.stale_blocks += judgement.blocks();
        return;
      case Verdict::kUnknown:
        report_.unknown_blocks += judgement.blocks();
        return;
      case Verdict::kDiffers:
        report_.mismatched_blocks += judgement.blocks();
        return add_bad(judgement, Trouble::kMismatch, DD_FLAW_DIFFERS);
      case Verdict::kUnreadable:
        if (hooks_.on_unreadable) hooks_.on_unreadable();
        report_.unreadable_blocks += judgement.blocks();
        return add_bad(judgement, Trouble::kUnreadable, DD_FLAW_UNREADABLE);
    }
  }

  void add_bad(const Judgement& judgement, Trouble trouble, dd_flaw flaw) {
    if (dd_is_packed(judgement.address)) {
      bad_packs_[judgement.address] = {0, trouble};
    } else {
      bad_.push_back({judgement.home(), trouble});
    }
    // The record could not tell the wrong one of two uses from the right one.
    if (!has_clash_) note(judgement.home(), flaw);
  }

  // A new flaw waits for the room that later blocks may make. One too many is enough to overflow.
  void note(PhysicalBlock block, dd_flaw flaw) {
    if (report_.record.at(block) != DD_FLAW_NONE) return report_.record.set(block, flaw);
    if (new_flaws_.size() <= DamageRecord::kMostBlocks) new_flaws_.emplace_back(block, flaw);
  }

  // Behind a damaged map page, a repair may yet find blocks that were not read here.
  void finish_record() {
    if (map_is_whole_) {
      for (const PhysicalBlock block : unvisited_) report_.record.set(block, DD_FLAW_NONE);
      if (report_.damaged_tables == 0) report_.record.take_as_complete();
    }
    for (const auto& [block, flaw] : new_flaws_) report_.record.set(block, flaw);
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
      if (extent.is_packed()) return name_packed(extent);
      auto bad = std::partition_point(bad_.begin(), bad_.end(), [&](const BadBlock& candidate) {
        return candidate.block < extent.physical;
      });
      for (; bad != bad_.end() && bad->block < extent.physical + extent.length; ++bad) {
        report_.ranges.add({extent.first + (bad->block - extent.physical), 1, bad->trouble});
      }
    });
    bad_.clear();
    bad_packs_.clear();
  }

  void name_packed(const MapExtent& extent) {
    const auto found = bad_packs_.find(dd_pack_of(extent.physical.value()));
    if (found == bad_packs_.end()) return;
    const unsigned place = dd_pack_place(extent.physical.value());
    const unsigned sound = std::max(found->second.first_place, place) - place;
    if (sound >= extent.length) return;
    report_.ranges.add({extent.first + sound, extent.length - sound, found->second.trouble});
  }

  Metadata metadata_;
  Directory directory_;
  const BlockDevice& data_;
  uint64_t memory_;
  const VerifyHooks& hooks_;
  ProgressBar bar_;
  VerifyReport report_;
  BlockJudge judge_;
  std::vector<BadBlock> bad_;  // ascending
  std::map<uint64_t, BadPack> bad_packs_;
  std::set<PhysicalBlock> unvisited_;  // of those on record
  std::vector<std::pair<PhysicalBlock, dd_flaw>> new_flaws_;
  bool map_is_whole_ = true;
  bool has_clash_ = false;  // in the group that is being read
};

dd_super with_findings(dd_super super, const VerifyReport& report) {
  report.record.describe_in(super);
  if (report.ranges.blocks(Trouble::kMapDamaged) == 0) {
    super.notes.lost_blocks = __cpu_to_le64(report.ranges.blocks(Trouble::kLost));
  }
  return super;
}

// The sequence stays: it is the metadata's age, and a repair's undo file goes by it. Of two equal
// ones the first copy counts, so that is written first.
void write_superblocks(BlockDevice& device, const dd_header& header) {
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    write_header(device, header, copy);
    device.flush();
  }
}

}  // namespace

VerifyReport verify_volume(const Volume& volume, const OfflineOptions& options,
                           const VerifyHooks& hooks) {
  return Verifier(volume, options, hooks).run();
}

bool changes_record(const Volume& volume, const VerifyReport& report) {
  const dd_notes& before = volume.header().super.notes;
  const dd_notes after = with_findings(volume.header().super, report).notes;
  return report.record.has_changed_pages() || after.flags != before.flags ||
         after.lost_blocks != before.lost_blocks;
}

void require_recordable(const Volume& volume, const BlockDevice& device) {
  const dd_header& header = volume.header();
  const auto refuse = [&](const char* why) { throw Error(device.name() + ": " + why); };
  if (!volume.size_fault().empty()) refuse("A device is too short");
  if (!is_writable(header.super))
    refuse("The volume has a feature that only a newer dm-dedup writes");
  if (is_being_repaired(header.super)) refuse("A repair or a revert was interrupted: run it again");
  // Without its first superblock, the device may have been put to another use.
  if ((header.bad_copies | volume.data_header().bad_copies) != 0) {
    refuse("A superblock is damaged: run dedupctl repair, and verify again");
  }
  const dd_super now = probe_header(device).header.super;
  if (memcmp(&now, &header.super, sizeof(now)) != 0) {
    refuse("The volume has changed while it was read, so it may be running elsewhere");
  }
}

void store_findings(const Volume& volume, const VerifyReport& report, BlockDevice& device,
                    time_t now) {
  require_recordable(volume, device);
  dd_header header = volume.header();
  if (report.record.is_fragile() && !has_note(header.super, DD_NOTE_OVERFLOWED)) {
    set_note(header.super, DD_NOTE_OVERFLOWED, true);
    write_superblocks(device, header);
  }
  report.record.for_each_changed_page(
      [&](PhysicalBlock block, const Block& bytes) { device.write(block, bytes); });
  device.flush();
  header.super = with_findings(header.super, report);
  header.super.notes.verified_at = __cpu_to_le64(now);
  header.super.notes.checked_blocks = __cpu_to_le64(report.checked_blocks());
  header.super.notes.unchecked_blocks = __cpu_to_le64(report.unchecked_blocks());
  write_superblocks(device, header);
}

}  // namespace dedup
