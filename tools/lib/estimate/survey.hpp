// SPDX-License-Identifier: GPL-2.0-or-later
// Reads files, folders and devices for an estimate. It changes nothing, and needs no module.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "estimate/estimator.hpp"

namespace dedup {

// Of the volume that the data is to move into.
struct Room {
  std::string volume;
  uint64_t free_blocks;
  uint64_t needed_blocks;

  bool suffices() const { return needed_blocks <= free_blocks; }
};

struct Survey {
  // Of files as they would be copied to a filesystem with 4 KiB blocks, and of devices as they are.
  Estimate estimate;
  // Of the same data where it now lies, if some is on a filesystem with smaller blocks.
  std::optional<Estimate> block_copy{};
  std::optional<Room> room{};
  bool has_files = false;
  uint64_t files = 0;
  uint64_t unreadable = 0;              // files, folders and devices, in whole or in part
  std::vector<std::string> warnings{};  // of bounded number
};

// Throws before reading anything if one of the paths is of no use.
Survey survey_paths(const std::vector<std::string>& paths, uint64_t memory_bytes);

std::string survey_text(const Survey& survey);
std::string survey_json(const Survey& survey);

}  // namespace dedup
