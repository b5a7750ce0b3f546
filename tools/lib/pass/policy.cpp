// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/policy.hpp"

#include <algorithm>
#include <limits>

namespace dedup::pass {
namespace {

constexpr unsigned kMostRewrites = 4;
// Measured at about 20. The rest is for chance, and for what awaits a compaction.
constexpr uint64_t kEntryBytes = 23;

// A time in the future counts as long ago: a clock that was set back must not stop the work.
bool is_within(Seconds then, uint64_t span, Seconds now) {
  return then != 0 && then <= now && now - then < span;
}

uint32_t saturated(uint64_t value) {
  return static_cast<uint32_t>(std::min<uint64_t>(value, std::numeric_limits<uint32_t>::max()));
}

void decay(Region& region, Seconds now) {
  const Seconds periods = region.decayed_at <= now ? (now - region.decayed_at) / kHalfLife : 0;
  for (uint32_t* reads : {&region.sequential_reads, &region.random_reads}) {
    *reads = periods < 32 ? *reads >> periods : 0;
  }
  const bool cold = region.sequential_reads == 0 && region.random_reads == 0;
  region.decayed_at = cold ? now : std::min(region.decayed_at + periods * kHalfLife, now);
}

uint64_t rest_after(unsigned rewrites, uint64_t settle_seconds) {
  return rewrites == 0 ? 0 : settle_seconds << 2 * std::min(rewrites, kMostRewrites);
}

}  // namespace

void Region::end_look() {
  changed = tidy = 0;
  exchange = Exchange::kDue;
  // Copies that are shared again or gone return to the budget.
  moved_cost = std::min(moved_cost, declined);
}

void add_heat(Region& region, const Heat& heat, Seconds now) {
  decay(region, now);
  region.sequential_reads =
      saturated(uint64_t{region.sequential_reads} + saturated(heat.sequential_reads));
  region.random_reads = saturated(uint64_t{region.random_reads} + saturated(heat.random_reads));
  if (heat.writes == 0) return;
  const Seconds written_at = now - std::min<uint64_t>(heat.seconds_since_write, now);
  if (written_at > region.written_at || region.written_at > now) region.written_at = written_at;
}

Rank rank_of(const Region& region, const Thresholds& thresholds, Seconds now) {
  if (region.known == 0 || is_within(region.written_at, thresholds.settle_seconds, now)) {
    return Rank::kUnsettled;
  }
  Region aged = region;
  decay(aged, now);
  const uint64_t reads = uint64_t{aged.sequential_reads} + aged.random_reads;
  if (reads < thresholds.hot_reads) return Rank::kCold;
  return uint64_t{aged.sequential_reads} * 100 >= reads * thresholds.sequential_percent
             ? Rank::kHotSequential
             : Rank::kHotRandom;
}

bool was_moved_lately(const Region& region, Seconds now) {
  return is_within(region.moved_at, kMoveHold, now);
}

Sharing sharing_for(const Region& region, const Circumstances& circumstances) {
  if (circumstances.everything) return Sharing::kBlocks;
  const Rank rank = rank_of(region, circumstances.thresholds, circumstances.now);
  if (rank == Rank::kUnsettled) return Sharing::kNothing;
  if (circumstances.thresholds.flash) return Sharing::kBlocks;
  return rank == Rank::kHotSequential || was_moved_lately(region, circumstances.now)
             ? Sharing::kRuns
             : Sharing::kBlocks;
}

bool is_due(const Region& region, const Circumstances& circumstances) {
  if (!region.has_backlog()) return false;
  const Sharing sharing = sharing_for(region, circumstances);
  if (sharing == Sharing::kNothing) return false;
  if (region.changed != 0 || region.busy != 0) return true;
  if (region.declined != 0 && sharing == Sharing::kBlocks) return true;
  if (region.resting == 0) return false;
  // A rest that ends later than any could was fixed under another clock or setting.
  const uint64_t longest = rest_after(kMostRewrites, circumstances.thresholds.settle_seconds);
  return !circumstances.spares_hotspots() || region.rested_at <= circumstances.now ||
         region.rested_at - circumstances.now > longest;
}

void observe(BlockHistory& history, uint64_t fingerprint, Seconds written_at,
             uint64_t settle_seconds) {
  const auto tag = static_cast<uint16_t>(fingerprint % 0xffff + 1);
  if (tag == history.tag) return;
  if (history.tag != 0) {
    // A block that stayed the same for longer than any rest starts afresh.
    const uint64_t memory = 2 * rest_after(kMostRewrites, settle_seconds);
    const unsigned earlier =
        is_within(history.changed_at, memory, written_at) ? history.rewrites : 0;
    history.rewrites = std::min(earlier + 1, kMostRewrites);
  }
  history.tag = tag;
  history.changed_at = written_at;
}

Seconds resting_until(const BlockHistory& history, uint64_t settle_seconds, Seconds now) {
  const uint64_t rest = rest_after(history.rewrites, settle_seconds);
  return is_within(history.changed_at, rest, now) ? saturated(history.changed_at + rest) : 0;
}

bool wants_defragmenting(const Region& region, const Circumstances& circumstances) {
  return !circumstances.everything && !circumstances.thresholds.flash && region.tidy == 0 &&
         region.changed == 0 && !was_moved_lately(region, circumstances.now) &&
         rank_of(region, circumstances.thresholds, circumstances.now) == Rank::kHotSequential;
}

bool is_fragmented(std::span<const Extent> extents) {
  uint64_t seeks = 0;
  for (size_t i = 0; i < extents.size(); ++i) {
    const Extent& extent = extents[i];
    if (!extent.physical) return false;
    if (i == 0) continue;
    // A hole costs a request wherever the data around it lies.
    const Extent& before = extents[i - 1];
    const bool adjacent = before.logical + before.blocks == extent.logical;
    if (adjacent && before.physical && *before.physical + before.blocks != extent.physical) ++seeks;
  }
  return seeks >= 2 * DD_STEP_BLOCKS / kRunBlocks;
}

bool may_move(const Space& space, uint64_t spent, uint64_t cost, uint64_t budget_percent) {
  // Low space makes the pass share everything, which would undo the move.
  const uint64_t keep_free = space.supply != 0
                                 ? space.supply * 3 / 4
                                 : space.total * std::min(2 * space.low_water_percent, 100UL) / 100;
  return budget_percent != 0 && spent + cost <= space.total * budget_percent / 100 &&
         space.used + DD_STEP_BLOCKS + keep_free <= space.total;
}

bool is_index_bloated(uint64_t entries, uint64_t used_blocks, uint64_t regions) {
  constexpr uint64_t kSpareEntries = 1 << 20;
  return entries > 3 * (used_blocks + regions) + kSpareEntries;
}

uint64_t whole_index_bytes(uint64_t used_blocks, uint64_t regions) {
  return (used_blocks + regions) * kEntryBytes + regions * kRegionBlocks * sizeof(BlockHistory);
}

uint64_t parts_needed(uint64_t used_blocks, uint64_t room) {
  return used_blocks * kEntryBytes / room + 1;
}

bool is_lap_worthwhile(uint64_t due_regions, uint64_t regions, Seconds last_ended_at, Seconds now) {
  return due_regions * 16 >= regions || !is_within(last_ended_at, kDay, now);
}

bool Hours::contain(unsigned minute) const {
  return from < until ? minute >= from && minute < until : minute >= from || minute < until;
}

bool is_busy(uint64_t requests, Duration within, uint64_t idle_iops) {
  const double seconds = std::max(1.0, std::chrono::duration<double>(within).count());
  return static_cast<double>(requests) > static_cast<double>(idle_iops) * seconds;
}

Duration back_off(Duration work, uint64_t busy_percent) {
  const auto percent = static_cast<int64_t>(std::clamp(busy_percent, 1UL, 100UL));
  return work * (100 - percent) / percent;
}

Duration time_at_rate(uint64_t bytes, uint64_t bytes_per_second) {
  if (bytes_per_second == 0) return {};
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double>(
      static_cast<double>(bytes) / static_cast<double>(bytes_per_second)));
}

}  // namespace dedup::pass
