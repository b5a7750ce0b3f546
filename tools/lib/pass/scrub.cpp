// SPDX-License-Identifier: GPL-2.0-or-later
#include "scrub.hpp"

namespace dedup::pass {

void Scrub::step() {
  std::vector<BadBlock> found;
  position_ = volume_.verify({position_, volume_.whole().end() - position_}, found);
  for (const BadBlock& block : found) bad_.insert(block.physical);
}

void Scrub::name_ranges(RangeList& ranges, const std::function<void()>& breathe) {
  volume_.for_each_extent(volume_.whole(), [&](const Extent& extent) {
    breathe();
    if (!extent.physical) return ranges.add({extent.logical, extent.blocks, Trouble::kLost});
    const PhysicalBlock first = *extent.physical;
    for (auto bad = bad_.lower_bound(first); bad != bad_.end() && *bad < first + extent.blocks;
         ++bad) {
      // It may have been overwritten, or freed and used again, since it was found.
      std::vector<BadBlock> again;
      volume_.verify({extent.logical + (*bad - first), 1}, again);
      for (const BadBlock& block : again) {
        ranges.add(
            {block.logical, 1, block.unreadable ? Trouble::kUnreadable : Trouble::kMismatch});
      }
    }
  });
  bad_.clear();
}

}  // namespace dedup::pass
