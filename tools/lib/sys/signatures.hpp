// SPDX-License-Identifier: GPL-2.0-or-later
// Other tools' marks on a device: filesystems, RAID members, partition tables and the like.
#pragma once

#include <string>
#include <vector>

#include "sys/device.hpp"

namespace dedup {

struct Signature {
  std::string description;  // such as "a signature of type ext4"
  uint64_t offset;          // of its magic, in bytes
  bool is_layer = false;    // the device is part of an array or the like, such as md's or DRBD's
  bool has_uuid = false;
};

struct SignatureScan {
  std::vector<Signature> found;
  bool complete = true;  // false if part of the device could not be read
};

SignatureScan scan_signatures(const FileDevice& device);
// Erases each one's magic. The device must be open for writing.
void wipe_signatures(FileDevice& device);

}  // namespace dedup
