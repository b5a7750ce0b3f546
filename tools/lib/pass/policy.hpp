// SPDX-License-Identifier: GPL-2.0-or-later
// What the background pass decides. Nothing here does I/O or reads a clock.
#pragma once

#include <dm-dedup/protocol.h>

#include <chrono>
#include <cstdint>
#include <span>

#include "live/replies.hpp"

namespace dedup::pass {

// Of the wall clock, since they outlive a restart. 0 is never.
using Seconds = uint32_t;

inline constexpr uint64_t kRegionBlocks = DD_REGION_BLOCKS;
// 256 KiB. Runs are aligned, so that a read of one never costs two requests.
inline constexpr uint64_t kRunBlocks = 64;
inline constexpr Seconds kDay = 86400;
inline constexpr Seconds kHalfLife = kDay;
// For so long a defragmented region is neither shared nor moved again.
inline constexpr Seconds kMoveHold = 7 * kDay;

// The volume's settings that ranks depend on.
struct Thresholds {
  uint64_t settle_seconds = 0;
  uint64_t hot_reads = 1;
  uint64_t sequential_percent = 0;
  bool flash = false;
};

// Whether a cluster has been shown a region since the last look.
enum class Exchange : uint8_t { kDone, kDue, kRunsOnly };

inline constexpr uint8_t kInLap = 2;

// What is remembered of 2 MiB of logical space. It is stored as it is.
struct Region {
  uint32_t sequential_reads = 0;  // in blocks, as of decayed_at
  uint32_t random_reads = 0;
  Seconds decayed_at = 0;
  Seconds written_at = 0;
  Seconds moved_at = 0;
  Seconds rested_at = 0;    // when the first of its hotspots will have rested
  uint16_t moved_cost = 0;  // shared blocks that defragmentation copied
  // Blocks that the last look left: duplicates outside runs, hotspots, and those in use.
  uint16_t declined = 0;
  uint16_t resting = 0;
  uint16_t busy = 0;
  uint8_t known = 0;    // the volume has listed it
  uint8_t changed = 0;  // since the last look; kInLap if a lap has taken that on
  uint8_t tidy = 0;     // found unfragmented since the last look
  Exchange exchange = Exchange::kDone;

  bool has_backlog() const { return changed != 0 || declined + resting + busy != 0; }
  // All of it has been examined.
  void end_look();
  bool operator==(const Region&) const = default;
};

struct Heat {
  uint64_t region = 0;
  uint64_t sequential_reads = 0;
  uint64_t random_reads = 0;
  uint64_t writes = 0;
  uint64_t seconds_since_write = 0;
};

void add_heat(Region& region, const Heat& heat, Seconds now);

enum class Rank { kUnsettled, kHotSequential, kHotRandom, kCold };

Rank rank_of(const Region& region, const Thresholds& thresholds, Seconds now);

struct Circumstances {
  Thresholds thresholds;
  Seconds now = 0;
  bool everything = false;  // --all, or space is low
  bool avoid_hotspots = true;

  bool spares_hotspots() const { return avoid_hotspots && !everything; }
};

bool was_moved_lately(const Region& region, Seconds now);

enum class Sharing { kNothing, kRuns, kBlocks };

Sharing sharing_for(const Region& region, const Circumstances& circumstances);
// Whether a look at it now could share anything.
bool is_due(const Region& region, const Circumstances& circumstances);

// What is remembered of a logical block, to tell a hotspot. It is stored as it is.
struct BlockHistory {
  Seconds changed_at = 0;
  uint16_t tag = 0;  // of its fingerprint; 0 if it was never seen
  uint16_t rewrites = 0;

  bool operator==(const BlockHistory&) const = default;
};

// Notes the block's present content, which was written at about that time.
void observe(BlockHistory& history, uint64_t fingerprint, Seconds written_at,
             uint64_t settle_seconds);
// Each rewrite makes a block rest four times as long. Returns the end of that, or 0 if it is over.
Seconds resting_until(const BlockHistory& history, uint64_t settle_seconds, Seconds now);

bool wants_defragmenting(const Region& region, const Circumstances& circumstances);
// Of the extents of one step, in order. Sharing whole runs never makes this true.
bool is_fragmented(std::span<const Extent> extents);

struct Space {
  uint64_t used = 0;
  uint64_t total = 0;
  uint64_t low_water_percent = 0;
  uint64_t supply = 0;  // the free blocks that a cluster's member is kept at, however large it is
};

// Whether a step that unshares `cost` blocks fits the budget, and stays well clear of low space.
bool may_move(const Space& space, uint64_t spent, uint64_t cost, uint64_t budget_percent);

// Nothing removes the entries of content that is gone, so the index is rebuilt once they dominate.
// It needs one for each block in use, and one for each region.
bool is_index_bloated(uint64_t entries, uint64_t used_blocks, uint64_t regions);

// About what an index of all the data takes, with the histories of its regions.
uint64_t whole_index_bytes(uint64_t used_blocks, uint64_t regions);
// Into how many parts the fingerprints must be divided, for an index of `room` bytes to hold one.
uint64_t parts_needed(uint64_t used_blocks, uint64_t room);
// A lap lists the whole volume once for each part, so dedupd lets work gather for one.
bool is_lap_worthwhile(uint64_t due_regions, uint64_t regions, Seconds last_ended_at, Seconds now);

// Minutes after local midnight. It may wrap around; equal ends are the whole day.
struct Hours {
  unsigned from = 0;
  unsigned until = 0;

  bool contain(unsigned minute) const;
  bool operator==(const Hours&) const = default;
};

using Duration = std::chrono::microseconds;

bool is_busy(uint64_t requests, Duration within, uint64_t idle_iops);
// The pause after which `work` was only that share of the time.
Duration back_off(Duration work, uint64_t busy_percent);
// How long these bytes take at a rate; 0 is no limit.
Duration time_at_rate(uint64_t bytes, uint64_t bytes_per_second);

}  // namespace dedup::pass
