// SPDX-License-Identifier: GPL-2.0-or-later
// This host's record of the volumes that it starts by itself: a file for each, named by its UUID.
#pragma once

#include <dm-dedup/format.h>

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace dedup::roster {

struct Entry {
  std::string uuid;
  std::string name;  // on this host, whatever the volume's devices say
  std::string host;  // this host's name when it last started the volume
  // What device_origin() said of its devices. A snapshot of one has another.
  std::string data_origin{};
  std::string metadata_origin{};

  // Whether a device with this role and origin is the one that the host used.
  bool has(unsigned role, const std::string& origin) const {
    return origin == (role == DD_ROLE_METADATA ? metadata_origin : data_origin);
  }
  bool operator==(const Entry&) const = default;
};

// $DEDUP_VOLUMES_DIR, or /etc/dm-dedup/volumes.
std::filesystem::path folder();

// Throws if the volume has a file that makes no sense.
std::optional<Entry> find(const std::string& uuid);
// Sorted by name, without such files.
std::vector<Entry> all();
std::optional<Entry> find_name(const std::string& name);

// These two are durable, and write nothing if there is nothing to change.
void put(const Entry& entry);
void remove(const std::string& uuid);

}  // namespace dedup::roster
