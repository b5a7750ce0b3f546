// SPDX-License-Identifier: GPL-2.0-or-later
// Changes what a volume is known as, or ends it.
#pragma once

#include <string>

#include "admin/autostart.hpp"
#include "sys/device.hpp"

namespace dedup {

struct IdentityRequest {
  DevicePaths subject{};  // as the user gave it: a name, a path, or devices
  bool force = false;     // though another host may be using the volume
  bool yes = false;
  Notes note = print_note;
};

// Changes the stored name, the device mapper's if it is running, and that on the host's record.
void rename_volume(const IdentityRequest& request, const std::string& name);

// Gives a stopped volume a UUID with the same checksum seed, so that only its superblocks change,
// and returns it. If it is interrupted, doing it again finishes it.
std::string renew_uuid(const IdentityRequest& request);
// The part of that which writes. `metadata` is null if the volume has one device.
dd_super write_new_uuid(BlockDevice& data, BlockDevice* metadata);
// Whether these are the superblocks that an interrupted renew_uuid() has left.
bool is_half_renewed(const dd_super& data, const dd_super& metadata);

// Asks, stops the volume, and erases its superblocks. Returns the devices that it erased.
DevicePaths destroy_volume(const IdentityRequest& request);

}  // namespace dedup
