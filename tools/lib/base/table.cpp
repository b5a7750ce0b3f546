// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/table.hpp"

#include <fmt/format.h>
#include <libsmartcols.h>

#include <algorithm>
#include <clocale>
#include <memory>
#include <new>
#include <sstream>

#include "base/text.hpp"

namespace dedup {
namespace {

using Table = std::unique_ptr<libscols_table, void (*)(libscols_table*)>;

// libsmartcols fails only for lack of memory.
void require_memory(bool succeeded) {
  if (!succeeded) throw std::bad_alloc();
}

Table to_table(const Rows& rows) {
  Table table(scols_new_table(), scols_unref_table);
  require_memory(table && scols_table_set_column_separator(table.get(), "  ") == 0);
  scols_table_enable_noheadings(table.get(), 1);
  scols_table_enable_noencoding(table.get(), 1);
  // The text is the same on a terminal as in a pipe.
  scols_table_set_termforce(table.get(), SCOLS_TERMFORCE_NEVER);
  for (size_t i = std::ranges::max(rows, {}, &Row::size).size(); i > 0; --i) {
    require_memory(scols_table_new_column(table.get(), "", 0, 0) != nullptr);
  }
  for (const Row& row : rows) {
    libscols_line* line = scols_table_new_line(table.get(), nullptr);
    require_memory(line != nullptr);
    for (size_t i = 0; i < row.size(); ++i) {
      require_memory(scols_line_set_data(line, i, printable(row[i]).c_str()) == 0);
    }
  }
  return table;
}

std::string table_text(const Table& table) {
  // The library measures by the locale, but names are UTF-8 whatever that is.
  static const auto kUtf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
  const auto before = uselocale(kUtf8);
  char* text = nullptr;
  const int failure = scols_print_table_to_string(table.get(), &text);
  uselocale(before);
  const std::unique_ptr<char, void (*)(void*)> owner(text, free);
  require_memory(failure == 0 && text != nullptr);
  return text;
}

}  // namespace

std::string aligned(const Rows& rows) {
  if (std::ranges::all_of(rows, &Row::empty)) return std::string(rows.size(), '\n');
  std::istringstream lines(table_text(to_table(rows)));
  std::string text;
  // A row that ends early is padded.
  for (std::string line; std::getline(lines, line);) {
    text += line.substr(0, line.find_last_not_of(' ') + 1) + "\n";
  }
  return text;
}

std::string share_text(uint64_t used, uint64_t total) {
  return fmt::format("{} of {} ({})", blocks_text(used), blocks_text(total),
                     percent_text(used, total));
}

void add_space(Rows& rows, uint64_t logical, uint64_t mapped, const dd_space_figures& space,
               const PackSums& packs) {
  const auto less = [](uint64_t whole, uint64_t part) { return whole - std::min(whole, part); };
  const uint64_t saved =
      less(mapped, less(space.data_used, packs.pack_blocks) + packs.packed_blocks);
  rows.insert(
      rows.end(),
      {{"Holds", share_text(mapped, logical) + "; the rest is zeros, and takes no space"},
       {"Stored in", share_text(space.data_used, space.data_total)},
       {"Duplicates save",
        fmt::format("{} ({} of what it holds)", blocks_text(saved), percent_text(saved, mapped))},
       {"Metadata", fmt::format("{}, with room for {} more", blocks_text(space.metadata_used),
                                blocks_text(space.metadata_total - space.metadata_used))}});
  if (packs.pack_blocks == 0) return;
  const uint64_t more = less(packs.packed_blocks, packs.pack_blocks);
  rows.insert(rows.end() - 1,
              Row{"Compression saves",
                  fmt::format("{} more ({} of what it holds): {} is packed into {}",
                              blocks_text(more), percent_text(more, mapped),
                              blocks_text(packs.packed_blocks), blocks_text(packs.pack_blocks))});
}

void add_sharing(Rows& rows, uint64_t pinned, uint64_t borrowed) {
  rows.push_back({"Sharing", fmt::format("offers {} to other members, and borrows {}",
                                         blocks_text(pinned), blocks_text(borrowed))});
}

}  // namespace dedup
