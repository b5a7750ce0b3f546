// SPDX-License-Identifier: GPL-2.0-or-later
// The block traces of Florida International University. A line is
//   time_ns pid process sector sectors R|W major minor md5
// with one MD5 for each 4 KiB block, or one for each sector. A record that is not whole blocks
// is widened to those that it touches. The format has no flushes, so ours are comments:
//   #flush time_ns
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

namespace dedup::input {

inline constexpr uint64_t kLargestRecordBlocks = 1024;

struct Record {
  uint64_t time_ns = 0;
  uint64_t device = 0;
  uint64_t block = 0;
  bool write = false;
  // For each block, 63 bits that are equal if the hashes are; 0 for a block of zeros.
  std::vector<uint64_t> contents;
  bool is_widened = false;
};

// Throws std::runtime_error with the number of a bad line, or if there is no record.
void read_fiu_trace(const std::string& path, const std::function<void(const Record&)>& take,
                    const std::function<void(uint64_t time_ns)>& take_flush = {});

}  // namespace dedup::input
