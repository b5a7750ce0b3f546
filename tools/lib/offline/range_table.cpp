// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/range_table.hpp"

#include <fmt/format.h>

namespace dedup {

RangeTable read_range_table(const Metadata& metadata) {
  RangeTable table;
  for (unsigned number = 0; number < DD_RANGE_PAGES; ++number) {
    Page page = metadata.read_table(ranges_id(number));
    table.has_sound_sector |= page.bad_sectors != kAllSectors;
    if (!page.is_sound())
      table.faults.push_back(fmt::format("Range page {} {}", number, page.fault()));

    for (unsigned slot = 0; slot < DD_PAGE_RANGES; ++slot) {
      const dd_range& range = *dd_range_in(page.bytes.data(), slot);
      const unsigned sector = slot / (DD_PAGE_RANGES / DD_BLOCK_SECTORS);
      if ((page.bad_sectors >> sector & 1) != 0 || range.blocks == 0) continue;
      if (const char* fault = dd_range_fault(metadata.geometry(), &range, table.ranges.data(),
                                             table.ranges.size())) {
        table.faults.push_back(
            fmt::format("Range page {}, record {} ('{}'): {}", number, slot,
                        std::string(range.label, strnlen(range.label, DD_LABEL_SIZE)), fault));
        continue;
      }
      table.ranges.push_back(range);
      *dd_range_in(table.pages[number].data(), slot) = range;
    }
    dd_page_seal(table.pages[number].data(), metadata.seed(),
                 metadata.table_block(ranges_id(number)).value(), ranges_id(number));
  }
  return table;
}

}  // namespace dedup
