// SPDX-License-Identifier: GPL-2.0-or-later
// What `disk list` shows.
#pragma once

#include "pool/pool.hpp"

namespace dedup::pool {

struct Listed {
  std::string pool;
  std::string name;  // DISK or DISK@SNAPSHOT
  Record record;
  std::string device{};  // its path, if it is started
  // In blocks. They are none if they were not asked for, or cannot be known now.
  std::optional<uint64_t> mapped{};
  std::optional<uint64_t> exclusive{};
};

// By name, and each disk's snapshots after it from old to new. With `only`, just that snapshot, or
// that disk and its snapshots.
std::vector<Listed> list_disks(Pool& pool, const std::string& only, bool with_space);

std::string disks_text(const std::vector<Listed>& disks, bool with_space);
// An array, and an object.
std::string disks_json(const std::vector<Listed>& disks, bool with_space);
std::string disk_json(const Listed& disk);

}  // namespace dedup::pool
