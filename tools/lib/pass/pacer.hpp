// SPDX-License-Identifier: GPL-2.0-or-later
// Measures what background work and the foreground do to a volume, from its statistics.
#pragma once

#include <mutex>
#include <utility>

#include "pass/policy.hpp"

namespace dedup::pass {

using Clock = std::chrono::steady_clock;

// For any number of threads together.
class RateLimit {
 public:
  // Returns when more work may start. The time that this work took, since `started`, counts.
  Clock::time_point charge(uint64_t bytes, uint64_t bytes_per_second, Clock::time_point started);

 private:
  std::mutex mutex_;
  Clock::time_point paid_until_;
};

class Meter {
 public:
  Meter(const Statistics& statistics, Clock::time_point now);

  void sample(const Statistics& statistics, Clock::time_point now, uint64_t idle_iops);
  // Whether the foreground was busy in about the last second.
  bool is_busy(Clock::time_point now) const { return now < busy_until_; }
  // What background work has read and written below since the last call.
  uint64_t take_bytes() { return std::exchange(bytes_, 0); }

 private:
  uint64_t background_blocks_;
  uint64_t bytes_ = 0;
  uint64_t window_requests_;
  Clock::time_point window_start_;
  Clock::time_point busy_until_;
};

}  // namespace dedup::pass
