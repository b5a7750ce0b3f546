// SPDX-License-Identifier: GPL-2.0-or-later
// DEDISbench's distributions of duplicates. A line "D N" says that N blocks have D further copies.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace dedup::input {

// Scales it to so many blocks. Gives the number of each one's content, counted from 0, in random
// order. Throws std::runtime_error with the number of a bad line.
std::vector<uint64_t> sample_distribution(const std::string& path, uint64_t blocks);

}  // namespace dedup::input
