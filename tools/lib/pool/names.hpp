// SPDX-License-Identifier: GPL-2.0-or-later
// How users name disks and snapshots, and how their devices are named.
#pragma once

#include <string>

namespace dedup::pool {

// POOL, POOL/DISK or POOL/DISK@SNAPSHOT.
struct Subject {
  std::string pool;
  std::string disk{};
  std::string snapshot{};

  // Within the pool.
  std::string name() const { return snapshot.empty() ? disk : disk + "@" + snapshot; }
  std::string text() const { return disk.empty() ? pool : pool + "/" + name(); }
};

enum class Form { kDisk, kSnapshot, kEither, kEitherOrPool };

// These throw a UsageError.
Subject parse_subject(const std::string& text, Form form);
// `what` is such as "a disk".
void check_disk_name(const std::string& name, std::string_view what);

// POOL-NAME. A hyphen in POOL is doubled, so that no two pools' disks can have the same.
std::string device_name(const std::string& pool, const std::string& name);

}  // namespace dedup::pool
