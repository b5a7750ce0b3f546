// SPDX-License-Identifier: GPL-2.0-or-later
// Finds volumes by what their devices hold, whatever the paths, and starts them.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "disk/slots.hpp"

namespace dedup {

// What became of one volume, or of a device that cannot be assigned to any.
struct ScanResult {
  enum class State { kStarted, kRunning, kIncomplete, kUnnamed, kSkipped, kFailed };

  State state = State::kFailed;
  std::string uuid{};
  std::string name{};
  std::vector<std::string> devices{};
  std::string detail{};  // why it was not started, or a warning
};

const char* state_name(ScanResult::State state);

// Starts each complete volume, under the name on the host's record or else its stored one. It skips
// those that another host left running, and a cluster's members whose slots do not name this host.
std::vector<ScanResult> start_all_volumes();
// The same for the volumes that this device is part of. With `trust_udev`, it starts only members
// and what is on the record, and seeks the other devices only among those that the udev rule has
// linked, so no unrelated disk is read.
std::vector<ScanResult> start_volume_of(const std::string& path, bool trust_udev);

// This host's block devices that are clusters' shared devices.
std::vector<std::string> find_shared_devices();
// Those that hold the metadata of a member of the cluster, past or present.
std::vector<std::string> find_metadata_devices(const Uuid& cluster);

// Lines of KEY=VALUE for udev. The only text from the disk among them is a name that is valid.
std::string udev_properties(const std::string& path);

}  // namespace dedup
