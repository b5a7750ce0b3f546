// SPDX-License-Identifier: GPL-2.0-or-later
// What the background pass decides. Nothing here does I/O or reads a clock.
#pragma once

#include <dm-dedup/protocol.h>

#include <chrono>
#include <cstdint>

#include "live/replies.hpp"

namespace dedup::pass {

// Of the wall clock, since they outlive a restart. 0 is never.
using Seconds = uint32_t;

inline constexpr uint64_t kRegionBlocks = DD_REGION_BLOCKS;
// 256 KiB. Runs are aligned, so that a read of one never costs two requests.
inline constexpr uint64_t kRunBlocks = 64;
inline constexpr Seconds kDay = 86400;
// Of the reads of a region that stays in use.
inline constexpr Seconds kHalfLife = 7 * kDay;
// For so long what defragmentation has unshared is not shared, and if it was, not unshared again.
inline constexpr Seconds kMoveHold = 7 * kDay;

// The volume's settings that ranks and packing depend on.
struct Thresholds {
  uint64_t settle_seconds = 0;
  uint64_t hot_reads = 1;
  uint64_t sequential_percent = 0;
  bool flash = false;
  uint64_t cold_days = 0;
  bool compression = false;
  uint64_t low_water_percent = 0;
};

// Whether a cluster has been shown a region since the last look.
enum class Exchange : uint8_t { kDone, kDue, kRunsOnly };

// What is to be done about a region's packs. Each of the first four takes in the one before.
enum class Packing : uint8_t {
  kNone,
  kRepack,      // only what is in packs that waste space
  kWorthwhile,  // plain blocks too, where that saves an eighth
  kAll,         // wherever that saves a block
  kUnpack,
};

inline bool takes_plain_blocks(Packing goal) {
  return goal == Packing::kWorthwhile || goal == Packing::kAll;
}

inline constexpr uint8_t kInLap = 2;
inline constexpr uint8_t kTidy = 1;

// What is remembered of 2 MiB of logical space. It is stored as it is.
struct Region {
  uint32_t sequential_reads = 0;  // in blocks, and with those in long requests
  uint32_t random_reads = 0;
  Seconds used_at = 0;  // read, written, or first examined
  Seconds written_at = 0;
  Seconds moved_at = 0;     // when defragmentation last unshared something
  Seconds rested_at = 0;    // when the first of its hotspots will have rested
  uint16_t moved_cost = 0;  // shared blocks that defragmentation copied
  // Blocks that the last look left: duplicates outside runs, hotspots, and those in use.
  uint16_t declined = 0;
  uint16_t resting = 0;
  uint16_t busy = 0;
  uint8_t known = 0;      // the volume has listed it
  uint8_t changed = 0;    // since the last look; kInLap if a lap has taken that on
  uint8_t tidy = 0;       // since the last look: kTidy, or the day on which that was put off
  Exchange exchange : 3;  // GCC 12 takes no default here or below, so write Region{}
  // These say what was found since the last look. Release 0.1 had zeros here.
  Packing packing : 3;
  bool waits : 1 = false;  // for a walk of the map, because other regions use its blocks or packs
  bool is_all_plain : 1 = false;

  bool has_backlog() const { return changed != 0 || declined + resting + busy != 0; }
  // All of it has been examined.
  void end_look(Seconds now);
  void forget_packing();
  // Defragmentation has copied so many shared blocks; so many copies are gone again.
  void charge(uint64_t blocks, Seconds now);
  void refund(uint64_t blocks);
  bool operator==(const Region&) const = default;
};

struct Heat {
  uint64_t region = 0;
  uint64_t sequential_reads = 0;
  uint64_t random_reads = 0;
  uint64_t writes = 0;
  uint64_t seconds_since_write = 0;
};

void add_heat(Region& region, const Heat& heat, const Thresholds& thresholds, Seconds now);

// Users see the first four as numbers, and the last as the first.
enum class Rank {
  kUnsettled,
  kHotSequential,
  kHotRandom,
  kCold,
  kWarm,  // not read enough to tell how, and not unused for long enough to be cold
};

Rank rank_of(const Region& region, const Thresholds& thresholds, Seconds now);

struct Circumstances {
  Thresholds thresholds;
  Seconds now = 0;
  bool everything = false;  // --all, or space is low
  bool avoid_hotspots = true;
  bool has_packs = false;
  bool may_unpack = false;  // what is hot, since there is room
  bool unpacks_all = false;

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

// What was put off waits for the next day, unless somebody `insists`.
bool wants_defragmenting(const Region& region, const Circumstances& circumstances, bool insists);
// For Region::tidy.
uint8_t put_off_on(Seconds now);
// Not if its copies have just been shared again, as when space was low.
bool may_unshare(const Region& region, Seconds now);

Packing packing_for(const Region& region, const Circumstances& circumstances);
// Whatever other regions do.
bool is_packing_due(const Region& region, Packing goal, const Circumstances& circumstances);
// Whether a pack with so many of its places in use is worth making again.
bool is_wasteful(uint64_t live, uint64_t places, Packing goal);
// A walk reads the whole map, so dedupd gives those about a hundredth of its time.
bool is_walk_worthwhile(uint64_t regions, Seconds last_ended_at, Seconds now);
// Whether a read goes from one address to the next without a seek.
bool follows(PhysicalBlock before, PhysicalBlock after);

// Sums over regions.
struct PackWork {
  uint64_t due = 0;
  uint64_t waiting = 0;
  uint64_t spared = 0;  // not packed, because they are hot or unsettled
  // Unless this or the data changes, those that wait would be tried in vain.
  uint64_t signature = 0;

  void add(uint64_t number, const Region& region, const Circumstances& circumstances);
};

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
