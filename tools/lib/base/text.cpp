// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/text.hpp"

#include <dm-dedup/layout.h>
#include <dm-dedup/settings.h>
#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <bit>

#include "base/blocks.hpp"
#include "base/error.hpp"

namespace dedup {
namespace {

std::string scaled(double bytes) {
  if (bytes < 1024) return fmt::format("{:.0f} B", bytes);
  constexpr std::string_view kUnits = "KMGTPE";
  size_t unit = 0;
  // What would round to 1024.0 belongs to the next unit.
  for (bytes /= 1024; bytes >= 1023.95 && unit + 1 < kUnits.size(); bytes /= 1024) ++unit;
  return fmt::format("{:.1f} {}iB", bytes, kUnits[unit]);
}

// The length of the printable UTF-8 character that `text` starts with, or 0.
size_t printable_length(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text.front());
  if (lead < 0x80) return lead >= 0x20 && lead != 0x7f ? 1 : 0;
  const size_t length = std::countl_one(lead);
  if (length < 2 || length > 4 || length > text.size()) return 0;
  char32_t code = lead & (0x7f >> length);
  for (const char next : text.substr(1, length - 1)) {
    if ((next & 0xc0) != 0x80) return 0;
    code = code << 6 | (next & 0x3f);
  }
  // Below these are the C1 controls and the overlong forms.
  constexpr std::array<char32_t, 3> kLowest{0xa0, 0x800, 0x10000};
  const bool is_surrogate = code >= 0xd800 && code <= 0xdfff;
  return code >= kLowest[length - 2] && code <= 0x10ffff && !is_surrogate ? length : 0;
}

std::string_view take_digits(std::string_view& text) {
  const std::string_view digits = text.substr(0, text.find_first_not_of("0123456789"));
  text.remove_prefix(digits.size());
  return digits;
}

std::optional<uint64_t> bytes_in_unit(std::string_view unit) {
  if (unit.empty() || unit == "b") return 1;
  const size_t power = std::string_view("kmgtp").find(unit.front());
  unit.remove_prefix(1);
  if (power == std::string_view::npos || !(unit.empty() || unit == "b" || unit == "ib")) {
    return std::nullopt;
  }
  return uint64_t{1} << (10 * (power + 1));
}

}  // namespace

std::string size_text(uint64_t bytes) { return scaled(static_cast<double>(bytes)); }

std::string blocks_text(uint64_t blocks) {
  return scaled(static_cast<double>(blocks) * kBlockSize);
}

std::string percent_text(uint64_t part, uint64_t whole) {
  const double share = whole != 0 ? static_cast<double>(part) / static_cast<double>(whole) : 0;
  // Two counters are not read at one instant, so a part can seem larger than its whole.
  return fmt::format("{:.1f}%", 100 * std::min(share, 1.0));
}

std::string printable(std::string_view text) {
  std::string result;
  while (!text.empty()) {
    const size_t length = printable_length(text);
    if (length != 0) {
      result += text.substr(0, length);
    } else {
      result += fmt::format("\\x{:02x}", static_cast<unsigned char>(text.front()));
    }
    text.remove_prefix(std::max<size_t>(length, 1));
  }
  return result;
}

std::string lower_case(std::string_view text) {
  std::string result(text);
  for (char& letter : result) {
    if (letter >= 'A' && letter <= 'Z') letter += 'a' - 'A';
  }
  return result;
}

std::optional<uint64_t> size_from_text(std::string_view text) {
  const std::string whole(take_digits(text));
  std::string_view fraction;
  if (text.starts_with('.')) {
    text.remove_prefix(1);
    fraction = take_digits(text);
    if (fraction.empty()) return std::nullopt;
  }
  if (text.size() > 1 && text.front() == ' ') text.remove_prefix(1);
  const std::optional<uint64_t> unit = bytes_in_unit(lower_case(text));
  __u64 bytes = 0;
  if (!unit || (*unit == 1 && !fraction.empty()) || !dd_parse_number(whole.c_str(), &bytes) ||
      __builtin_mul_overflow(bytes, *unit, &bytes)) {
    return std::nullopt;
  }
  // Long multiplication from the last digit, which is exact for any number of them.
  uint64_t carry = 0;
  for (auto digit = fraction.rbegin(); digit != fraction.rend(); ++digit) {
    carry = (carry + (*digit - '0') * *unit) / 10;
  }
  return bytes + carry;
}

uint64_t parse_size(std::string_view text, std::string_view what) {
  if (const std::optional<uint64_t> bytes = size_from_text(text)) return *bytes;
  throw UsageError(
      fmt::format("{} '{}' is not a size: give whole bytes, or a number with K, M, G, T or P such "
                  "as 4G, 4GiB or 1.5T, below 16384P",
                  what, printable(text)));
}

uint64_t parse_blocks(const std::string& text, std::string_view what) {
  const uint64_t bytes = parse_size(text, what);
  if (bytes % kBlockSize != 0) {
    throw UsageError(fmt::format("{} '{}' is not a multiple of 4 KiB: try {}K", what, text,
                                 (bytes / kBlockSize + 1) * 4));
  }
  return bytes / kBlockSize;
}

uint64_t parse_logical_size(const std::string& text) {
  const bool has_fraction = text.find('.') != std::string::npos;
  const uint64_t blocks =
      has_fraction ? parse_size(text, "--size") / kBlockSize : parse_blocks(text, "--size");
  if (blocks != 0 && blocks <= DD_MAX_LOGICAL_BLOCKS) return blocks;
  throw UsageError(fmt::format("--size '{}' is not between 4K and 4P", text));
}

}  // namespace dedup
