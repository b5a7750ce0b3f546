// SPDX-License-Identifier: GPL-2.0-or-later
#include "pack/sample.hpp"

#include <algorithm>
#include <random>

namespace dedup::pass {
namespace {

constexpr uint64_t kLeastSampledBlocks = 2048;
constexpr uint64_t kMostPieces = 32;
constexpr Seconds kSampleLife = 30 * kDay;
constexpr uint64_t kSuggestedPercent = 20;

}  // namespace

bool is_sample_due(const PackSummary& summary, uint64_t plain_blocks, Seconds now) {
  return plain_blocks >= kLeastSampledBlocks &&
         (plain_blocks > summary.sampled_from * 3 / 2 || plain_blocks < summary.sampled_from / 2 ||
          now - summary.sampled_at >= kSampleLife);
}

uint64_t sample_saving_percent(const Primitives& volume, const RegionTable& regions, uint64_t known,
                               uint64_t plain_blocks, const std::function<void(uint64_t)>& pay) {
  const uint64_t pieces = std::min({plain_blocks / DD_PACK_PLACES / 16, kMostPieces, known});
  std::minstd_rand dice(plain_blocks);
  double stored = 0;
  double saved = 0;
  const auto try_region = [&](uint64_t number) {
    std::vector<LogicalBlock> blocks;
    double weight = 0;  // its share of the stored blocks
    volume.list_extents(volume.region(number), [&](const Extent& extent) {
      if (extent.references == 0 || extent.is_packed()) return;
      weight += static_cast<double>(extent.blocks) / static_cast<double>(extent.references);
      for (uint64_t i = 0; i < extent.blocks; ++i) blocks.push_back(extent.logical + i);
    });
    if (blocks.empty()) return;
    const size_t count = std::min<size_t>(blocks.size(), DD_PACK_PLACES);
    const auto piece = std::span(blocks).subspan(dice() % (blocks.size() - count + 1), count);
    const PackAnswer answer = volume.pack(piece, Effort::kTrial);
    stored += weight;
    saved += weight * static_cast<double>(answer.packed - std::min(answer.packed, answer.taken)) /
             static_cast<double>(count);
    pay(count);
  };
  // One from each of `pieces` equal parts, at random, since filesystems repeat themselves.
  uint64_t piece = 0;
  const auto draw = [&] {
    const uint64_t first = piece * known / pieces;
    return first + dice() % ((piece + 1) * known / pieces - first);
  };
  if (pieces == 0) return 0;
  uint64_t passed = 0;
  uint64_t next = draw();
  regions.for_each(volume.regions(), [&](uint64_t number, const Region& region) {
    if (region.known == 0 || passed++ != next) return;
    try_region(number);
    if (++piece < pieces) next = draw();
  });
  return stored > 0 ? static_cast<uint64_t>(100 * saved / stored) : 0;
}

uint64_t suggested_saving(const PackSummary& summary, uint64_t plain_blocks) {
  const bool pays =
      summary.saving_percent >= kSuggestedPercent && plain_blocks >= kLeastSampledBlocks;
  return pays ? plain_blocks * summary.saving_percent / 100 : 0;
}

}  // namespace dedup::pass
