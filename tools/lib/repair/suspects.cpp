// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair/suspects.hpp"

#include "sys/progress.hpp"

namespace dedup {

Suspects::Suspects(const Metadata& metadata, const BlockDevice& data, BlockJudge& judge,
                   const MapSource& map, const OfflineOptions& options) {
  const uint64_t expected = __le64_to_cpu(metadata.super().data_used);
  ProgressBar bar("Checking the data", options.show_progress ? expected : 0);
  const auto note = [&](PhysicalBlock block, Verdict verdict) {
    bar.advance();
    if (verdict == Verdict::kMatches) return;
    Bits& bits = groups_[block.value() / DD_GROUP_BLOCKS];
    (verdict == Verdict::kDiffers ? bits.wrong : bits.unchecked)
        .set(block.value() % DD_GROUP_BLOCKS);
  };
  tally_groups(metadata, {.memory = options.memory}, map, 0,
               [&](uint64_t group, const GroupTally& tally) {
                 judge.judge_group(data, group, tally, note);
               });
}

std::optional<Trouble> Suspects::trouble_of(PhysicalBlock block) const {
  const auto found = groups_.find(block.value() / DD_GROUP_BLOCKS);
  if (found == groups_.end()) return std::nullopt;
  const size_t slot = block.value() % DD_GROUP_BLOCKS;
  if (found->second.wrong[slot]) return Trouble::kLost;
  if (found->second.unchecked[slot]) return Trouble::kUncertain;
  return std::nullopt;
}

}  // namespace dedup
