// SPDX-License-Identifier: GPL-2.0-or-later
// Finds where two ranges of a pool differ in content, by their maps.
#pragma once

#include <span>

#include "pool/pool.hpp"

namespace dedup::stream {

// Places count from the start of the range. They ascend.
struct Change {
  uint64_t first;
  uint64_t blocks;
  // Both are empty for a hole. The data has been checked against its stored fingerprints.
  std::span<const Block> data{};
  std::span<const uint64_t> fingerprints{};
};

// Visits what makes `base` into `target`, in steps of at most kMostDataBlocks of data. The base may
// be empty. Throws if that data is damaged.
void for_each_change(pool::Pool& pool, pool::Area base, const pool::Record& target,
                     const std::function<void(const Change&)>& visit);

// False also if that cannot be shown.
bool has_content_of(pool::Pool& pool, const pool::Record& disk, const pool::Record& snapshot);

}  // namespace dedup::stream
