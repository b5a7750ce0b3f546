// SPDX-License-Identifier: GPL-2.0-or-later
// Makes a damaged volume sound again, keeping all the data that its map still leads to.
#pragma once

#include "disk/slots.hpp"
#include "offline/check.hpp"
#include "repair/mender.hpp"
#include "repair/salvage.hpp"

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
  // Called with the volume's superblock before anything is written. It too may refuse.
  std::function<void(const dd_super&)> before_writing{};
  // Each costs the data that the devices no longer agree on, so it is done only on request.
  Tolerance accepted{};
  // With devices of different ages, leaves mapped what no fingerprint can check.
  bool keep_uncertain = false;
};

struct RepairReport {
  DamageList damage;  // what was found in the metadata
  std::vector<std::string> notes;
  MendOutcome map;
  uint64_t blocks_changed = 0;  // 0 if there was nothing to do
  std::optional<std::string> undo_path;
  bool lost_upper_pages = false;  // with the end of a short device, so uncertain ranges had data

  bool lost_data() const {
    return lost_upper_pages || map.newly_lost_blocks + map.missing_pages + map.unproven_blocks != 0;
  }
};

// If it is interrupted at any point, it can be run again or reverted. A cluster's member loses
// its grants, and of the shared device only a damaged label and its own stamp are written.
// A hint or a tolerance that it has no use for is a UsageError, but a new sector size is taken.
RepairReport repair_volume(DevicePair devices, const RepairOptions& options);

}  // namespace dedup
