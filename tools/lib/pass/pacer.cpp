// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/pacer.hpp"

namespace dedup::pass {
namespace {

constexpr std::chrono::seconds kWindow(1);

uint64_t requests_of(const Statistics& statistics) {
  return statistics.number(DD_STAT_READ_REQUESTS) + statistics.number(DD_STAT_WRITE_REQUESTS) +
         statistics.number(DD_STAT_DISCARD_REQUESTS);
}

// Sharing reads both copies; moving and packing read and write.
uint64_t background_blocks_of(const Statistics& statistics) {
  return statistics.number(DD_STAT_BLOCKS_HASHED) +
         statistics.number_or_0(DD_STAT_BLOCKS_UNPACKABLE) +
         2 * (statistics.number(DD_STAT_BLOCKS_SHARED) + statistics.number(DD_STAT_BLOCKS_MOVED) +
              statistics.number_or_0(DD_STAT_BLOCKS_PACKED));
}

// Counters start again when the volume does.
uint64_t growth(uint64_t before, uint64_t after) {
  return after >= before ? after - before : after;
}

}  // namespace

Clock::time_point RateLimit::charge(uint64_t bytes, uint64_t bytes_per_second,
                                    Clock::time_point started) {
  if (bytes == 0 || bytes_per_second == 0) return started;
  const std::lock_guard lock(mutex_);
  paid_until_ = std::max(paid_until_, started) + time_at_rate(bytes, bytes_per_second);
  return paid_until_;
}

Meter::Meter(const Statistics& statistics, Clock::time_point now)
    : background_blocks_(background_blocks_of(statistics)),
      window_requests_(requests_of(statistics)),
      window_start_(now) {}

void Meter::sample(const Statistics& statistics, Clock::time_point now, uint64_t idle_iops) {
  const uint64_t blocks = background_blocks_of(statistics);
  bytes_ += growth(std::exchange(background_blocks_, blocks), blocks) * kBlockSize;

  const uint64_t requests = requests_of(statistics);
  const auto elapsed = std::chrono::duration_cast<Duration>(now - window_start_);
  const bool busy = pass::is_busy(growth(window_requests_, requests), elapsed, idle_iops);
  if (busy) busy_until_ = now + kWindow;
  if (busy || elapsed >= kWindow) {
    window_requests_ = requests;
    window_start_ = now;
  }
}

}  // namespace dedup::pass
