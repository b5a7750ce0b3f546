// SPDX-License-Identifier: GPL-2.0-or-later
// Grows a running volume.
#pragma once

#include "live/running.hpp"

namespace dedup {

struct Growth {
  dd_geometry before;
  dd_geometry after;
  // More than after.data_blocks if the metadata device is too small for all of it. A cluster's
  // member counts only whole groups.
  uint64_t data_device_blocks;
  // A shrink's, or 0. While it is in force, the data device counts as ending there.
  uint64_t limit = 0;

  bool has_unfinished_shrink() const { return limit != 0 && limit < before.data_blocks; }
  bool changes_anything() const;
};

// Takes as much of `offered` as can be used, and throws if any size would shrink.
Growth plan_growth(const std::string& name, const dd_geometry& before, const dd_geometry& offered);

// A --size such as "4T", or "+1G" for that much more.
class WantedSize {
 public:
  explicit WantedSize(const std::string& text);

  // Throws if that is more than a volume can have.
  uint64_t blocks_from(uint64_t present) const;

 private:
  bool is_relative_;
  uint64_t blocks_;
};

// A shrink's limit on the data device, in blocks, or 0 if none is in force.
uint64_t limit_of(const RunningVolume& volume);
// The same, from the reply to `sizes`.
uint64_t parse_limit(const std::string& sizes);

// Takes up what the devices have gained, but nothing beyond a limit. The logical size stays, unless
// one is given. Changes nothing, and throws if the volume could not take the change.
Growth plan_resize(const RunningVolume& volume, const std::optional<WantedSize>& size);
// The same as if `limit` were the one in force.
Growth plan_resize(const RunningVolume& volume, const std::optional<WantedSize>& size,
                   uint64_t limit);
void resize_volume(const RunningVolume& volume, const Growth& growth);

// Gives the volume a table of this length, at which the sizes that were planned take effect.
void reload_volume(const RunningVolume& volume, uint64_t logical_blocks);

}  // namespace dedup
