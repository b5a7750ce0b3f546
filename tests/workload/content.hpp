// SPDX-License-Identifier: GPL-2.0-or-later
// Data that is a function of a number, so that nothing written needs to be kept.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "workload.hpp"

namespace workload {

// Names a block's content. Two blocks are equal exactly if their sectors' tags are.
using Tag = uint64_t;
constexpr Tag kZeros = 0;
// Added to a tag, gives other bytes with the same xxhash64.
constexpr Tag kTwin = 1ULL << 63;
// And this gives bytes that compress to a quarter.
constexpr Tag kText = 1ULL << 62;

// Both take the sector's number, of which only its place in a block matters.
void fill_sector(std::byte* bytes, Tag tag, uint64_t sector);
bool sector_holds(const std::byte* bytes, Tag tag, uint64_t sector);
// Says whose data a sector seems to hold.
std::string describe_sector(const std::byte* bytes);
std::string describe_tag(Tag tag);

// What a volume with these sectors should report.
struct Census {
  uint64_t mapped = 0;
  uint64_t distinct = 0;
};
Census take_census(std::span<const Tag> sectors);

}  // namespace workload
