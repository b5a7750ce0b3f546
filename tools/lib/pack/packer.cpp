// SPDX-License-Identifier: GPL-2.0-or-later
#include "pack/packer.hpp"

#include <fmt/format.h>

#include "base/text.hpp"
#include "moves/pieces.hpp"

namespace dedup::pass {
namespace {

// An entry of the log becomes about two forwards of 24 bytes.
constexpr uint64_t kBytesForLink = 48;
// Each has read up to a region in vain.
constexpr unsigned kMostFailures = 8;

uint64_t free_blocks_of(const Statistics& statistics) {
  const uint64_t total = statistics.number(DD_STAT_DATA_TOTAL);
  return total - std::min(total, statistics.number(DD_STAT_DATA_USED));
}

}  // namespace

Packer::Packer(PackHost& host, const Primitives& volume, const std::filesystem::path& directory,
               RegionTable& regions, const Circumstances& circumstances, uint64_t memory,
               PackReport& report)
    : host_(host),
      volume_(volume),
      regions_(regions),
      now_(circumstances),
      memory_(memory),
      report_(report),
      refusals_(directory),
      log_(directory) {}

void Packer::resume() { settle(); }

void Packer::run(bool walks) {
  walks_ = walks;
  // Until a commit, the counts still include references that are gone.
  settle();
  for (uint64_t first = 0; first < volume_.regions() && failures_ < kMostFailures;) {
    Census census(memory_ / 2);
    const uint64_t end = gather(first, census);
    if (!census.empty()) {
      has_walked_ = true;
      census.take(walker_, [this](uint64_t number) { return goal_of(number); });
      for (; (first = next_region(first, end)) < end; ++first) {
        breathe();
        rework(Layout(volume_, first), &census);
      }
    }
    if (log_.size() != 0 || blocks_taken() != settled_at_) settle();
    first = end;
  }
}

uint64_t Packer::next_region(uint64_t from, uint64_t end) const {
  if (failures_ >= kMostFailures) return end;
  return regions_.find(from, end, [&](uint64_t, const Region& region) {
    const Packing goal = packing_for(region, now_);
    return is_packing_due(region, goal, now_) || (walks_ && region.waits && goal != Packing::kNone);
  });
}

// Returns where the round ends.
uint64_t Packer::gather(uint64_t first, Census& census) {
  const uint64_t end = volume_.regions();
  for (; !census.is_full() && (first = next_region(first, end)) < end; ++first) {
    breathe();
    const Layout layout(volume_, first);
    if (!walks_ || !layout.add_shared_to(census, goal_of(first))) rework(layout, nullptr);
  }
  return first;
}

void Packer::rework(const Layout& layout, Census* census) {
  const Workshop shop{volume_, key_, now_, regions_, refusals_, log_, report_};
  ++finished_;
  std::optional<Layout> renewed;
  while (true) {
    const Packing goal = goal_of(layout.number);
    if (goal == Packing::kNone || (goal == Packing::kUnpack && !may_unpack_now())) return;
    const bool is_done =
        rework_region(shop, renewed ? *renewed : layout, {goal, census, host_.index_for_packs()});
    const uint64_t taken = blocks_taken() - settled_at_;
    if (taken != 0) failures_ = 0;
    if (is_done && taken < allowance_ && log_.size() * kBytesForLink < memory_ / 2) return;
    settle();
    if (is_done) return;
    if (taken == 0) break;
    breathe();
    renewed.emplace(volume_, layout.number);
  }
  report_.no_room = true;
  ++failures_;
}

// The circumstances may be seconds old.
bool Packer::may_unpack_now() const {
  if (now_.unpacks_all) return true;
  const Statistics statistics = volume_.statistics();
  return Space{statistics.number(DD_STAT_DATA_USED), statistics.number(DD_STAT_DATA_TOTAL),
               now_.thresholds.low_water_percent}
      .allows_unpacking();
}

// Frees what has been copied. Until the next time, writers keep half of the free space, unless
// there is so little that only the reserves can help.
void Packer::settle() {
  if (log_.size() != 0) forward_sharers(volume_, log_, walker_, regions_, [this] { breathe(); });
  volume_.commit();
  const Statistics statistics = volume_.statistics();
  settled_at_ = blocks_taken();
  allowance_ = std::max({free_blocks_of(statistics) / 2,
                         statistics.number(DD_STAT_RESERVE_BLOCKS) / 4, uint64_t{DD_PACK_PLACES}});
}

void check_unpackable(const Primitives& volume) {
  if (volume.thresholds().compression) {
    throw Error(fmt::format(
        "{0}: Compression is on, so its data would be packed again: first run dedupctl set {0} "
        "compression=off",
        volume.name()));
  }
  const Statistics statistics = volume.statistics();
  const uint64_t packs = statistics.number(DD_STAT_PACK_BLOCKS);
  const uint64_t content = statistics.number(DD_STAT_PACKED_BLOCKS);
  // A pack goes only when the last of its blocks has been copied.
  const uint64_t needed =
      std::min(content, content - std::min(content, packs) + std::max(kRegionBlocks, packs / 16));
  if (needed <= free_blocks_of(statistics)) return;
  throw Error(fmt::format(
      "{}: Unpacking needs up to {} of free space, and there is {}: discard data, or grow the "
      "device and run dedupctl resize. Nothing was unpacked",
      volume.name(), blocks_text(needed), blocks_text(free_blocks_of(statistics))));
}

}  // namespace dedup::pass
