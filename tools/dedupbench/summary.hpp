// SPDX-License-Identifier: GPL-2.0-or-later
// What dedupbench reports.
#pragma once

#include <optional>

#include "base/json.hpp"
#include "disks.hpp"
#include "player.hpp"

namespace dedup::bench {

struct Measurement {
  Timings timings;
  // The flush that ends the run. The disks' counts include it; the timings do not.
  double flush_seconds = 0;
  std::vector<DiskCounts> disks{};
  uint64_t blocks_read_back = 0;
  bool interrupted = false;
};

// The count, and the mean, percentiles (by nearest rank) and maximum in milliseconds.
Json latency_json(std::vector<uint64_t> nanoseconds);
void print_summary(const Workload& workload, const std::optional<Measurement>& measurement,
                   bool json);

}  // namespace dedup::bench
