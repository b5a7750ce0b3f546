// SPDX-License-Identifier: GPL-2.0-or-later
// Reads files, folders and devices for an estimate. It changes nothing, and needs no module.
#pragma once

#include <string>

#include "estimator.hpp"

namespace dedup {

struct Survey {
  Estimate estimate;
  uint64_t files = 0;
  uint64_t unreadable = 0;              // files, folders and devices, in whole or in part
  std::vector<std::string> warnings{};  // of bounded number
};

// Throws before reading anything if one of the paths is of no use.
Survey survey_paths(const std::vector<std::string>& paths, uint64_t memory_bytes);

std::string survey_text(const Survey& survey);
std::string survey_json(const Survey& survey);

}  // namespace dedup
