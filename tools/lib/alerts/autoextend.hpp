// SPDX-License-Identifier: GPL-2.0-or-later
// Extends the logical volumes below a volume that is as full as its autoextend_percent says.
#pragma once

#include "live/running.hpp"

namespace dedup::alerts {

// By how many percent each device should grow. 0 is not at all.
struct Need {
  uint64_t data = 0;
  uint64_t metadata = 0;

  bool is_any() const { return data + metadata != 0; }
};

// Of a volume with these sizes and this use. A member's data device is the cluster's affair.
Need need_of(const dd_geometry& sizes, const dd_space_figures& space, uint64_t percent,
             bool is_out_of_space);
// Nothing if the setting is off, or the volume could not grow now.
Need need_of(const RunningVolume& volume, const Statistics& statistics);
dd_space_figures space_of(const Statistics& statistics);

struct Extension {
  dd_geometry before;
  dd_geometry after;
  bool changed = false;
  std::string message{};
};

// Throws if there is a need, and the volume gains nothing.
Extension autoextend(const std::string& name);

}  // namespace dedup::alerts
