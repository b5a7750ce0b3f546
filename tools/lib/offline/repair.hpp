// SPDX-License-Identifier: GPL-2.0-or-later
// Makes a damaged volume sound again, keeping all the data that its map still leads to.
#pragma once

#include "check.hpp"
#include "mender.hpp"
#include "salvage.hpp"
#include "slots.hpp"

namespace dedup {

struct RepairOptions : OfflineOptions {
  bool dry_run = false;
  // By default a new name in the current folder. The file is made only if there is damage.
  std::optional<std::string> undo_path{};
  HeaderHints hints{};
  // A cluster's member is changed only on the host that its slot names, unless `hints.force`.
  Host host = Host::current();
  // Called for a device whose first block is no superblock, before planning to overwrite that.
  // It may refuse by throwing.
  std::function<void(const BlockDevice&)> before_reclaiming{};
};

struct RepairReport {
  DamageList damage;  // what was found; if nothing, nothing was written
  std::vector<std::string> notes;
  MendOutcome map;
  uint64_t blocks_changed = 0;
  std::optional<std::string> undo_path;

  bool lost_data() const { return map.newly_lost_blocks != 0 || map.missing_pages != 0; }
};

// If it is interrupted at any point, it can be run again or reverted. A cluster's member loses
// its grants, and of the shared device only a damaged label is written.
RepairReport repair_volume(DevicePair devices, const RepairOptions& options);

}  // namespace dedup
