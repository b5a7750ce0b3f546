// SPDX-License-Identifier: GPL-2.0-or-later
// What the disks at the bottom of a device have done, by the kernel's own statistics.
#pragma once

#include <vector>

#include "sys/device.hpp"

namespace dedup::bench {

struct DiskCounts {
  std::string name;
  uint64_t reads;
  uint64_t blocks_read;
  uint64_t writes;
  uint64_t blocks_written;
  uint64_t flushes;
  uint64_t busy_ms;
};

// Looks through device-mapper and md devices. An image file has none.
std::vector<DiskCounts> count_disks(const FileDevice& device);
// Leaves out a disk that has come or gone.
std::vector<DiskCounts> counts_between(const std::vector<DiskCounts>& before,
                                       const std::vector<DiskCounts>& after);

}  // namespace dedup::bench
