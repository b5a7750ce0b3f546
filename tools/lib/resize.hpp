// SPDX-License-Identifier: GPL-2.0-or-later
// Grows a running volume.
#pragma once

#include "running.hpp"

namespace dedup {

struct Growth {
  dd_geometry before;
  dd_geometry after;
  // More than after.data_blocks if the metadata device is too small for all of it. A cluster's
  // member counts only whole groups.
  uint64_t data_device_blocks;

  bool changes_anything() const;
};

// Takes as much of `offered` as can be used, and throws if any size would shrink.
Growth plan_growth(const std::string& name, const dd_geometry& before, const dd_geometry& offered);

// Takes up what the devices have gained. The logical size stays, unless one is given.
Growth resize_volume(const RunningVolume& volume, std::optional<uint64_t> logical_blocks);

}  // namespace dedup
