// SPDX-License-Identifier: GPL-2.0-or-later
// Finds what is meant where a command wants a device and is given a volume's name or path.
#pragma once

#include <optional>
#include <string>

#include "sys/device.hpp"

namespace dedup {

struct Located {
  DevicePaths devices;
  std::optional<std::string> running{};  // the volume's name, if it was named and is running
};

// A file or device that holds a volume means that one, even if it is a running volume itself. So
// does whatever names no volume. Throws if several stopped volumes have the name.
Located locate_volume(const DevicePaths& given);
// The same, but it refuses a running volume, and names that one's devices.
DevicePaths locate_stopped_volume(const DevicePaths& given);
// For a device that is to be formatted, which no name stands for.
void refuse_volume_name(const DevicePaths& given);

// The running volume that this name or path is. It needs no rights, and reads no device.
std::optional<std::string> running_volume_at(const std::string& argument);
// Adds a stopped volume's other device, if the host sees no copy of either.
DevicePaths with_other_device(const DevicePaths& given);

// Such as "/dev/sdb and /dev/sdc".
std::string devices_text(const DevicePaths& paths);

}  // namespace dedup
