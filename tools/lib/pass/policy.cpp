// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/policy.hpp"

#include <algorithm>
#include <limits>

namespace dedup::pass {
namespace {

constexpr unsigned kMostRewrites = 4;
// With less of a region read in long requests, scattering it adds less than this to its requests.
// Some random reads follow each other by chance, so it cannot be 0.
constexpr uint64_t kLongReadPercent = 5;
// Measured at about 20. The rest is for chance, and for what awaits a compaction.
constexpr uint64_t kEntryBytes = 23;

// A time in the future counts as long ago: a clock that was set back must not stop the work.
bool is_within(Seconds then, uint64_t span, Seconds now) {
  return then != 0 && then <= now && now - then < span;
}

uint32_t saturated(uint64_t value) {
  return static_cast<uint32_t>(std::min<uint64_t>(value, std::numeric_limits<uint32_t>::max()));
}

// Here a time in the future counts as now, since sharing block by block is hard to undo.
uint64_t unused_for(const Region& region, Seconds now) {
  return region.used_at != 0 && region.used_at <= now ? now - region.used_at : 0;
}

bool are_reads_forgotten(const Region& region, const Thresholds& thresholds, Seconds now) {
  return unused_for(region, now) >= std::max<uint64_t>(thresholds.cold_days, 1) * kDay;
}

uint64_t reads_of(const Region& region) {
  return uint64_t{region.sequential_reads} + region.random_reads;
}

// Newer reads come to outweigh the old, but time alone changes no rank until the region is cold.
void decay(Region& region, const Thresholds& thresholds, Seconds now) {
  if (are_reads_forgotten(region, thresholds, now)) {
    region.sequential_reads = region.random_reads = 0;
  }
  for (Seconds period = region.used_at / kHalfLife;
       period < now / kHalfLife && reads_of(region) > 2 * thresholds.hot_reads; ++period) {
    region.sequential_reads /= 2;
    region.random_reads /= 2;
  }
}

uint64_t rest_after(unsigned rewrites, uint64_t settle_seconds) {
  return rewrites == 0 ? 0 : settle_seconds << 2 * std::min(rewrites, kMostRewrites);
}

}  // namespace

void Region::end_look(Seconds now) {
  changed = tidy = 0;
  exchange = Exchange::kDue;
  forget_packing();
  if (used_at == 0) used_at = now;
}

void Region::forget_packing() {
  packing = Packing::kNone;
  waits = is_all_plain = false;
}

void Region::charge(uint64_t blocks, Seconds now) {
  if (blocks == 0) return;
  moved_at = now;
  moved_cost = std::min(moved_cost + blocks, kRegionBlocks);
}

void Region::refund(uint64_t blocks) { moved_cost -= std::min<uint64_t>(moved_cost, blocks); }

void add_heat(Region& region, const Heat& heat, const Thresholds& thresholds, Seconds now) {
  decay(region, thresholds, now);
  // How the old content was read says nothing of the new.
  const uint64_t kept = kRegionBlocks - std::min(heat.writes, kRegionBlocks);
  const auto add = [&](uint32_t& reads, uint64_t more) {
    reads = saturated(reads * kept / kRegionBlocks + saturated(more));
  };
  add(region.sequential_reads, heat.sequential_reads);
  add(region.random_reads, heat.random_reads);
  region.used_at = now;
  if (heat.writes == 0) return;
  const Seconds written_at = now - std::min<uint64_t>(heat.seconds_since_write, now);
  if (written_at > region.written_at || region.written_at > now) region.written_at = written_at;
}

Rank rank_of(const Region& region, const Thresholds& thresholds, Seconds now) {
  if (region.known == 0 || is_within(region.written_at, thresholds.settle_seconds, now)) {
    return Rank::kUnsettled;
  }
  if (are_reads_forgotten(region, thresholds, now)) return Rank::kCold;
  const uint64_t reads = reads_of(region);
  if (reads < thresholds.hot_reads) {
    return thresholds.flash || thresholds.cold_days == 0 ? Rank::kCold : Rank::kWarm;
  }
  return uint64_t{region.sequential_reads} * 100 >= reads * thresholds.sequential_percent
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
  const bool has_only_short_reads =
      rank == Rank::kHotRandom &&
      uint64_t{region.sequential_reads} * 100 < reads_of(region) * kLongReadPercent;
  return (rank == Rank::kCold || has_only_short_reads) &&
                 !was_moved_lately(region, circumstances.now)
             ? Sharing::kBlocks
             : Sharing::kRuns;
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

bool wants_defragmenting(const Region& region, const Circumstances& circumstances, bool insists) {
  return !circumstances.everything && !circumstances.thresholds.flash && region.changed == 0 &&
         region.tidy != kTidy && (insists || region.tidy != put_off_on(circumstances.now)) &&
         rank_of(region, circumstances.thresholds, circumstances.now) == Rank::kHotSequential;
}

uint8_t put_off_on(Seconds now) { return kTidy + 1 + now / kDay % 200; }

bool may_unshare(const Region& region, Seconds now) {
  return region.moved_cost != 0 || !was_moved_lately(region, now);
}

Packing packing_for(const Region& region, const Circumstances& circumstances) {
  if (region.known == 0) return Packing::kNone;
  if (circumstances.unpacks_all) return Packing::kUnpack;
  const Packing least = circumstances.has_packs ? Packing::kRepack : Packing::kNone;
  const bool is_examined = region.changed == 0 && region.busy == 0;
  if (circumstances.everything) {
    if (!is_examined) return Packing::kNone;
    return circumstances.thresholds.compression ? Packing::kAll : least;
  }
  // A database is written all the time, and its reads suffer all the same.
  Region as_read = region;
  as_read.written_at = 0;
  if (circumstances.has_packs && circumstances.may_unpack && !region.is_all_plain &&
      rank_of(as_read, circumstances.thresholds, circumstances.now) == Rank::kHotRandom) {
    return Packing::kUnpack;
  }
  const Rank rank = rank_of(region, circumstances.thresholds, circumstances.now);
  if (!is_examined || rank == Rank::kUnsettled) return Packing::kNone;
  const bool is_hot = rank == Rank::kHotSequential || rank == Rank::kHotRandom;
  return circumstances.thresholds.compression && !is_hot ? Packing::kWorthwhile : least;
}

bool is_packing_due(const Region& region, Packing goal, const Circumstances& circumstances) {
  if (goal == Packing::kUnpack) return circumstances.unpacks_all || !region.waits;
  return region.packing < goal;
}

bool is_wasteful(uint64_t live, uint64_t places, Packing goal) {
  return live < places && (places - live) * (goal == Packing::kAll ? 8 : 4) >= places;
}

bool is_walk_worthwhile(uint64_t regions, Seconds last_ended_at, Seconds now) {
  return !is_within(last_ended_at, std::min<uint64_t>(regions / 32, kDay), now);
}

bool follows(PhysicalBlock before, PhysicalBlock after) {
  const uint64_t from = before.value();
  const uint64_t to = after.value();
  if (!dd_is_packed(from)) return dd_home_block(to) == from + 1;
  return dd_pack_of(from) == dd_pack_of(to) ||
         dd_home_block(to) == dd_pack_head(from) + dd_pack_length(from);
}

void PackWork::add(uint64_t number, const Region& region, const Circumstances& circumstances) {
  const bool compression = circumstances.thresholds.compression;
  if (region.known == 0 || (!compression && !circumstances.has_packs)) return;
  const Packing goal = packing_for(region, circumstances);
  if (is_packing_due(region, goal, circumstances)) {
    ++due;
  } else if (region.waits && goal != Packing::kNone) {
    ++waiting;
  }
  if (compression && !takes_plain_blocks(goal) && !takes_plain_blocks(region.packing)) ++spared;
  const uint64_t mixed = (number * 8 + static_cast<uint64_t>(goal)) * 0x9e3779b97f4a7c15;
  signature += (mixed ^ mixed >> 29) * 0xbf58476d1ce4e5b9;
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
