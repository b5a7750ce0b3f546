// SPDX-License-Identifier: GPL-2.0-or-later
// Copies a part of a running volume by reference.
#pragma once

#include "live/running.hpp"

namespace dedup {

struct CloneRequest {
  LogicalBlock from;
  LogicalBlock to;
  uint64_t blocks;
  bool force;                   // overwrite a destination that holds data
  bool ignore_openers = false;  // as for IdleSpan
};

// Throws a UsageError for what no volume would take.
void check_clone(const CloneRequest& request);
// The copy is durable when this returns. After a failure, the message says how far it came.
void clone_range(const RunningVolume& volume, const CloneRequest& request);

}  // namespace dedup
