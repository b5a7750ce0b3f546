// SPDX-License-Identifier: GPL-2.0-or-later
// The device mapper, through libdevmapper. Nothing here knows about dedup volumes.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace dedup::mapper {

struct Target {
  uint64_t sectors;
  std::string type;
  std::string parameters;
};

struct Device {
  std::string name;
  std::string uuid;
  dev_t number;
  bool suspended;
  bool read_only;
  std::vector<Target> targets;  // with their status; empty if there is no live table
  int open_count = 0;
};

// A failed request throws a SystemError with the kernel's errno.

std::vector<std::string> names();
std::optional<Device> find(const std::string& name);
// The live table.
std::vector<Target> table(const std::string& name);
// Loads the target's module if it must.
bool has_target(const std::string& type);

// On success the node in /dev/mapper exists, with udev or without. On failure nothing does.
// A copy gets no link in /dev/disk that its original has too.
void create(const std::string& name, const std::string& uuid, const Target& target, bool read_only,
            bool is_copy = false);
// Freezes a filesystem that is mounted from it, waits for its I/O, and holds back the rest.
void suspend(const std::string& name);
// Tries each, and only then waits for udev.
void resume(const std::vector<std::string>& names);
// Swaps the table without freezing a filesystem, and retries the I/O that the target holds back.
void reload(const std::string& name, const Target& target);
void rename(const std::string& name, const std::string& new_name);
void remove(const std::string& name);
// Returns the reply, if any.
std::string message(const std::string& name, const std::string& text);

}  // namespace dedup::mapper
