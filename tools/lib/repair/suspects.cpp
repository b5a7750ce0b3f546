// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair/suspects.hpp"

#include "sys/progress.hpp"

namespace dedup {

Suspects::Suspects(const Metadata& metadata, const BlockDevice& data, BlockJudge& judge,
                   const MapSource& map, const OfflineOptions& options) {
  const uint64_t expected = __le64_to_cpu(metadata.super().data_used);
  ProgressBar bar("Checking the data", options.show_progress ? expected : 0);
  const auto note = [&](const Judgement& judgement) {
    bar.advance(judgement.blocks());
    // A pack that lacks a place is another than the one meant.
    const bool is_wrong = judgement.verdict == Verdict::kDiffers || judgement.places;
    if (judgement.verdict == Verdict::kMatches && !is_wrong) return;
    const uint64_t block = judgement.home().value();
    Bits& bits = groups_[block / DD_GROUP_BLOCKS];
    (is_wrong ? bits.wrong : bits.unchecked).set(block % DD_GROUP_BLOCKS);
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
