// SPDX-License-Identifier: GPL-2.0-or-later
// The pages that store a volume's named ranges.
#pragma once

#include <string>
#include <vector>

#include "offline/metadata.hpp"

namespace dedup {

inline dd_page_id ranges_id(unsigned page) { return {page, DD_KIND_RANGES, 0}; }

inline bool has_range_pages(const dd_super& super) {
  return (__le64_to_cpu(super.flags) & DD_SUPER_RANGES) != 0;
}

struct RangeTable {
  // Sealed, and without the sectors and records that are at fault.
  std::array<Block, DD_RANGE_PAGES> pages{};
  std::vector<dd_range> ranges;
  std::vector<std::string> faults;
  bool has_sound_sector = false;
};

// Reads the pages whether or not the superblock says that they exist.
RangeTable read_range_table(const Metadata& metadata);

}  // namespace dedup
