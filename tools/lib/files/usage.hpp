// SPDX-License-Identifier: GPL-2.0-or-later
// What files, folders and devices on running volumes hold, and what deleting them would free.
#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "files/footprint.hpp"

namespace dedup::files {

struct Usage {
  std::string path;
  Figures figures{};
  std::set<std::string> volumes{};
  std::string error{};  // why there are no figures
};

struct UsageReport {
  std::vector<Usage> paths;  // each as if it alone were deleted
  Usage total;               // of those with no error, together
  // For the device of each filesystem, the blocks that a trim frees with no deletion.
  std::map<std::string, uint64_t> untrimmed;
  std::vector<std::string> notes;
  bool is_complete = true;  // no figure is missing, or lacks a file that could not be examined
};

// Has the filesystems and the volumes commit first, and waits for a recount that can end.
UsageReport measure_usage(const std::vector<std::string>& paths);

}  // namespace dedup::files
