// SPDX-License-Identifier: GPL-2.0-or-later
// Sends requests to a device through io_uring, and checks every block that it reads.
#pragma once

#include <atomic>

#include "sys/device.hpp"
#include "workload.hpp"

namespace dedup::bench {

struct Pace {
  // If so, a request's latency counts from its time, even if it had to wait to be sent.
  bool timed = false;
  unsigned depth = 32;
};

struct Timings {
  std::vector<uint64_t> read_ns;
  std::vector<uint64_t> write_ns;
  uint64_t blocks_read = 0;
  uint64_t blocks_written = 0;
  double seconds = 0;
};

// Keeps `image` up to date. A request waits for earlier ones that it overlaps, unless both read,
// so each read has one right answer. No write passes a flush, nor a flush a write. Ends early once
// `stop` is set. Throws an Error at the first failed request or wrong block.
Timings play(const FileDevice& device, const RequestList& list, Pace pace, Image& image,
             const std::atomic<bool>& stop);

}  // namespace dedup::bench
