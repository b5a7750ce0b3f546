// SPDX-License-Identifier: GPL-2.0-or-later
// Horizontal bars, as multiples of the baseline, with a whisker for the range of the rounds.
#include <fmt/format.h>

#include <algorithm>

#include "results.hpp"

namespace report {
namespace {

constexpr int kWidth = 760;
constexpr int kMargin = 16;
constexpr int kBarsLeft = 200;
constexpr int kBarsWidth = 390;
constexpr int kLine = 18;
// A longer bar is cut off, so that one outlier does not flatten the rest. Its label stays true.
constexpr double kLongest = 3;

std::string label(int x, int y, const std::string& text, const char* attributes = "") {
  std::string escaped;
  for (const char letter : text) {
    escaped += letter == '&' ? "&amp;" : letter == '<' ? "&lt;" : std::string{letter};
  }
  return fmt::format("<text x='{}' y='{}'{}>{}</text>\n", x, y, attributes, escaped);
}

const char* colour(const std::string& target) {
  if (target == "linear") return "#8c959f";
  if (target == "vdo") return "#e69f00";
  return target == "select" ? "#0072b2" : "#8fc7e8";
}

std::string bar(const std::string& target, const Spread& ratio, double value, double longest,
                int y) {
  const auto length = [&](double of) {
    return static_cast<int>(std::min(of, longest) / longest * kBarsWidth);
  };
  std::string text = label(kBarsLeft - 8, y, target_text(target), " text-anchor='end'");
  text += fmt::format("<rect x='{}' y='{}' width='{}' height='14' fill='{}'/>\n", kBarsLeft, y - 11,
                      length(ratio.median), colour(target));
  text += fmt::format("<path d='M{} {}H{}' stroke='#1f2328'/>\n", kBarsLeft + length(ratio.least),
                      y - 4, kBarsLeft + length(ratio.most));
  return text + label(kBarsLeft + length(ratio.most) + 6, y,
                      fmt::format("{}{:.2f} × ({})", ratio.median > longest ? "… " : "",
                                  ratio.median, number_text(value)));
}

}  // namespace

std::string chart(const Table& table) {
  if (table.baseline == "-") return "";
  double longest = 0;
  for (const auto& [key, rounds] : table.samples) {
    const auto ratio = table.spread(key.first, key.second, table.baseline);
    if (ratio) longest = std::max(longest, std::min(ratio->most, kLongest));
  }
  if (longest == 0) return "";

  int y = 26;
  std::string body = label(kMargin, y, table.title, " font-size='15' font-weight='bold'");
  body += label(kMargin, y += kLine,
                fmt::format("As a multiple of {}; in brackets, {}. Lines span the rounds.",
                            target_text(table.baseline), table.unit));
  for (const std::string& row : table.rows) {
    body += label(kMargin, y += kLine * 3 / 2, row, " font-weight='bold'");
    for (const std::string& target : table.targets) {
      const auto ratio = table.spread(row, target, table.baseline);
      const auto value = table.spread(row, target);
      if (ratio && value) body += bar(target, *ratio, value->median, longest, y += kLine);
    }
  }
  return fmt::format(
      "<svg xmlns='http://www.w3.org/2000/svg' width='{0}' height='{1}' viewBox='0 0 {0} {1}' "
      "font-family='sans-serif' font-size='12' fill='#1f2328'>\n"
      "<rect width='{0}' height='{1}' fill='#fff'/>\n{2}</svg>\n",
      kWidth, y + kMargin, body);
}

}  // namespace report
