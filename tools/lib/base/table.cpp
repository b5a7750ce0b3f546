// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/table.hpp"

#include <fmt/format.h>

#include "base/text.hpp"

namespace dedup {

std::string aligned(const Rows& rows) {
  std::vector<size_t> widths;
  for (const Row& row : rows) {
    widths.resize(std::max(widths.size(), row.size()));
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  std::string text;
  for (const Row& row : rows) {
    std::string line;
    for (size_t i = 0; i < row.size(); ++i) line += fmt::format("{:<{}}  ", row[i], widths[i]);
    text += printable(line.substr(0, line.find_last_not_of(' ') + 1)) + "\n";
  }
  return text;
}

std::string share_text(uint64_t used, uint64_t total) {
  return fmt::format("{} of {} ({})", blocks_text(used), blocks_text(total),
                     percent_text(used, total));
}

void add_space(Rows& rows, uint64_t logical, uint64_t mapped, const dd_space_figures& space) {
  const uint64_t saved = mapped - std::min<uint64_t>(mapped, space.data_used);
  rows.insert(
      rows.end(),
      {{"Holds", share_text(mapped, logical) + "; the rest is zeros, and takes no space"},
       {"Stored in", share_text(space.data_used, space.data_total)},
       {"Duplicates save",
        fmt::format("{} ({} of what it holds)", blocks_text(saved), percent_text(saved, mapped))},
       {"Metadata", fmt::format("{}, with room for {} more", blocks_text(space.metadata_used),
                                blocks_text(space.metadata_total - space.metadata_used))}});
}

void add_sharing(Rows& rows, uint64_t pinned, uint64_t borrowed) {
  rows.push_back({"Sharing", fmt::format("offers {} to other members, and borrows {}",
                                         blocks_text(pinned), blocks_text(borrowed))});
}

}  // namespace dedup
