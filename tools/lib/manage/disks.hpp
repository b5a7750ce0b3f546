// SPDX-License-Identifier: GPL-2.0-or-later
// Making, changing and removing a pool's disks. A `name` is DISK, or where it says so
// DISK@SNAPSHOT.
#pragma once

#include "admin/resize.hpp"
#include "pool/pool.hpp"

namespace dedup::pool {

struct NewDisk {
  std::string name;
  std::optional<uint64_t> blocks{};   // by default its source's
  std::optional<std::string> from{};  // a disk or a snapshot
  std::optional<std::string> image{};
  std::optional<std::string> domain{};  // by default its source's; empty for the common one
  uint64_t quota = 0;
};

struct DiskSettings {
  std::optional<uint64_t> quota{};
  std::optional<bool> autostart{};
};

// It is then started.
void create_disk(Pool& pool, const NewDisk& wanted);
void resize_disk(Pool& pool, const std::string& name, const WantedSize& size);
void set_disk(Pool& pool, const std::string& name, const DiskSettings& settings);

// These also take a snapshot.
void rename_disk(Pool& pool, const std::string& name, const std::string& new_name);
// Returns the device's path.
std::string start_disk(Pool& pool, const std::string& name);
void stop_disk(Pool& pool, const std::string& name);
// `yes` is for confirm().
void remove_disk(Pool& pool, const std::string& name, bool with_snapshots, bool yes);

// Throws a UsageError beyond the largest size.
void check_disk_size(uint64_t blocks);

}  // namespace dedup::pool
