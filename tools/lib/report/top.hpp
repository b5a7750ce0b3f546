// SPDX-License-Identifier: GPL-2.0-or-later
// What a volume did between two observations.
#pragma once

#include "report/health.hpp"

namespace dedup {

struct Interval {
  const Observation& before;
  const Observation& after;
  double seconds;
};

// The busiest streams come first, for a small terminal, and idle slices are left out.
std::string top_text(const Interval& interval);
// One line: totals as rates a second, and gauges as they are.
std::string top_json(const Interval& interval);

}  // namespace dedup
