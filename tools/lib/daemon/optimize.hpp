// SPDX-License-Identifier: GPL-2.0-or-later
// One pass, now and at full speed: what `dedupctl optimize` runs.
#pragma once

#include "pass/config.hpp"

namespace dedup::pass {

struct OptimizeRequest {
  std::string name;
  bool all = false;
  bool unpack = false;
  bool json = false;
};

// Prints a summary. A running daemon gives way meanwhile.
void optimize(const OptimizeRequest& request, const Config& config);

}  // namespace dedup::pass
