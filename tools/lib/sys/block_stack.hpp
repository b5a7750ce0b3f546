// SPDX-License-Identifier: GPL-2.0-or-later
// How block devices lie on one another, from sysfs, which needs no rights.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/span_set.hpp"

namespace dedup {

// A device that shows these bytes of another.
struct Window {
  dev_t device;
  Span span;
};

std::vector<Window> partitions_of(dev_t device);
std::vector<Window> loops_over(dev_t device);
// Those of the device mapper, md and the like. Each has the device open.
std::vector<dev_t> holders_of(dev_t device);

// A partition's disk, or the devices that a holder or a loop device uses.
std::vector<dev_t> devices_below(dev_t device);
// What a loop device has attached; empty for any other.
std::string backing_path(dev_t device);
// Those of a mounted btrfs.
std::vector<dev_t> btrfs_devices(const std::string& uuid);

}  // namespace dedup
