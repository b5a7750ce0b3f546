// SPDX-License-Identifier: GPL-2.0-or-later
#include <fmt/format.h>

#include "results.hpp"

namespace report {
namespace {

std::string cell(const std::optional<Spread>& spread) {
  if (!spread) return "";
  if (spread->least == spread->most) return number_text(spread->median);
  return fmt::format("{} ({}–{})", number_text(spread->median), number_text(spread->least),
                     number_text(spread->most));
}

std::string figures(const Table& table) {
  std::string text = "| |";
  std::string rule = "|---|";
  for (const std::string& target : table.targets) {
    text += " " + target_text(target) + " |";
    rule += "---:|";
  }
  text += "\n" + rule + "\n";
  for (const std::string& row : table.rows) {
    text += "| " + row + " |";
    for (const std::string& target : table.targets) {
      text += " " + cell(table.spread(row, target)) + " |";
    }
    text += "\n";
  }
  return text;
}

std::string cut_text(const std::optional<Spread>& ratio) {
  if (!ratio) return "";
  std::string median = fmt::format("{:.1f}%", 100 * (1 - ratio->median));
  if (ratio->least == ratio->most) return median;
  return fmt::format("{} ({:.0f} to {:.0f})", median, 100 * (1 - ratio->most),
                     100 * (1 - ratio->least));
}

std::string cuts(const Table& table) {
  if (table.cuts.empty()) return "";
  std::string text = "\n| |";
  std::string rule = "|---|";
  for (const auto& [target, other] : table.cuts) {
    text += fmt::format(" Cut by {} against {} |", target_text(target), target_text(other));
    rule += "---:|";
  }
  text += "\n" + rule + "\n";
  for (const std::string& row : table.rows) {
    text += "| " + row + " |";
    for (const auto& [target, other] : table.cuts) {
      text += " " + cut_text(table.spread(row, target, other)) + " |";
    }
    text += "\n";
  }
  return text;
}

void add_bounds(const Table& table, Markdown& page) {
  if (table.bounds.empty()) return;
  page.text += "\n| | Bound | Measured | |\n|---|---|---:|---|\n";
  for (const Bound& bound : table.bounds) {
    const auto spread = table.spread(bound.row, bound.target, bound.other);
    const bool missed = spread && !bound.holds(spread->median);
    page.missed += missed ? 1 : 0;
    const char* verdict = missed ? "**MISSED**" : "met";
    page.text += fmt::format("| {} | {} {} {}{} | {} | {} |\n", bound.row,
                             target_text(bound.target), bound.relation, bound.limit,
                             bound.other == "-" ? "" : " × " + target_text(bound.other),
                             cell(spread), spread ? verdict : "not measured");
  }
}

}  // namespace

Markdown markdown(const Results& results) {
  Markdown page{"# Comparison\n\n"};
  for (const std::string& note : results.notes) page.text += note + "\n";
  page.text +=
      "Each figure is the median of the rounds, with their range. Ratios are taken within "
      "each round.\n";
  for (const Table& table : results.tables) {
    if (table.rows.empty()) continue;
    page.text += fmt::format("\n## {}\n\nIn {}.\n\n{}", table.title, table.unit, figures(table));
    page.text += cuts(table);
    add_bounds(table, page);
    if (!chart(table).empty()) page.text += fmt::format("\n![{}]({}.svg)\n", table.title, table.id);
  }
  page.text += fmt::format("\nBounds missed: {}.\n", page.missed);
  return page;
}

}  // namespace report
