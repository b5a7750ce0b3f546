// SPDX-License-Identifier: GPL-2.0-or-later
// An FIU trace as a workload.
#pragma once

#include "workload.hpp"

namespace dedup::bench {

struct ReplayOptions {
  std::string path;
  // A multiple of the trace's own pace; 0 is flat out.
  double speed = 1;
  // Leaves out each MiB that the trace does not touch.
  bool compact = false;
};

// Merges records that continue each other within a millisecond. What the trace reads before it
// writes it goes into the set-up. All its devices share one address space.
Workload replay_workload(const ReplayOptions& options);

}  // namespace dedup::bench
