// SPDX-License-Identifier: GPL-2.0-or-later
// Compares a stopped volume's data with its stored fingerprints.
#pragma once

#include <ctime>

#include "offline/judge.hpp"
#include "offline/ranges.hpp"

namespace dedup {

// Each block of the data device is read once, and counted in one of the first five figures. One
// that is on record, and that no fingerprint clears, counts as the record has it. All the blocks of
// a pack count alike.
struct VerifyReport {
  DamageRecord record;  // as it should now be
  uint64_t matching_blocks = 0;
  uint64_t mismatched_blocks = 0;
  uint64_t unreadable_blocks = 0;
  uint64_t stale_blocks = 0;    // the fingerprint differs, but may be out of date
  uint64_t unknown_blocks = 0;  // there is no fingerprint
  // Fingerprint pages and their descriptors, whose blocks count as unknown, the ledger's pages, and
  // groups in which a pack clashes with something else.
  uint64_t damaged_tables = 0;
  // Every logical range that is bad. They ascend, once for each batch of bad blocks that fits in
  // memory.
  RangeList ranges{};

  uint64_t checked_blocks() const {
    return matching_blocks + mismatched_blocks + unreadable_blocks;
  }
  uint64_t unchecked_blocks() const { return stale_blocks + unknown_blocks; }
  // A bad block that only a member's ledger names is in no range.
  bool found_damage() const {
    return damaged_tables + mismatched_blocks + unreadable_blocks != 0 || !ranges.empty();
  }
};

// What a scrub of a running volume finds.
struct OnlineVerifyReport {
  uint64_t read_blocks = 0;
  uint64_t bad_blocks = 0;        // each counted once, however many share it
  uint64_t checked_blocks = 0;    // stored blocks that were compared or found bad
  uint64_t unchecked_blocks = 0;  // and those with no fingerprint to compare with
  RangeList ranges;
};

// For a tool that has work of its own to do on the way.
struct VerifyHooks {
  const char* activity = "Verifying";
  Matcher matches{};  // is given the blocks in ascending order
  std::function<void()> on_unreadable{};
};

// Writes nothing.
VerifyReport verify_volume(const Volume& volume, const OfflineOptions& options = {},
                           const VerifyHooks& hooks = {});

// Whether the volume's record of bad and lost blocks says other than the report.
bool changes_record(const Volume& volume, const VerifyReport& report);

// Throws if nothing should be written to the volume. `device` is as below.
void require_recordable(const Volume& volume, const BlockDevice& device);

// Writes that record and the report's sums to `device`, which is volume.metadata() opened for
// writing. After a power cut each entry is old or new. Throws if it should not or cannot be done.
void store_findings(const Volume& volume, const VerifyReport& report, BlockDevice& device,
                    time_t now);

}  // namespace dedup
