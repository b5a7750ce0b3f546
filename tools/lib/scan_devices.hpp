// SPDX-License-Identifier: GPL-2.0-or-later
// Finds volumes by what their devices hold, whatever the paths, and starts or stops them all.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "slots.hpp"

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

// Starts each complete volume under its stored name. One that fails does not stop the others.
// Of a cluster's members, it skips those whose slots do not name this host.
std::vector<ScanResult> start_all_volumes();
// The same for the volumes that this device is part of. With `trust_udev`, the other devices are
// sought only among those that the udev rule has linked, so no unrelated disk is read.
std::vector<ScanResult> start_volume_of(const std::string& path, bool trust_udev);

// This host's block devices that are clusters' shared devices.
std::vector<std::string> find_shared_devices();
// Those that hold the metadata of a member of the cluster, past or present.
std::vector<std::string> find_metadata_devices(const Uuid& cluster);

// Lines of KEY=VALUE for udev; none unless the device begins with a superblock. No text from the
// disk is among them.
std::string udev_properties(const std::string& path);

// Stops the upper volumes of a stack first. Returns why each that remains could not be stopped.
std::vector<std::string> stop_all_volumes();

}  // namespace dedup
