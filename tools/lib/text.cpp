// SPDX-License-Identifier: GPL-2.0-or-later
#include "text.hpp"

#include <dm-dedup/layout.h>
#include <dm-dedup/settings.h>
#include <fmt/format.h>

#include <bit>

#include "blocks.hpp"
#include "error.hpp"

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

uint64_t parse_blocks(const std::string& text, std::string_view what) {
  __u64 bytes = 0;
  if (!dd_parse_size(text.c_str(), &bytes)) {
    throw UsageError(
        fmt::format("{} '{}' is not a size: give a whole number with K, M, G, T or P, below 16384P",
                    what, text));
  }
  if (bytes % kBlockSize != 0) {
    throw UsageError(fmt::format("{} '{}' is not a multiple of 4 KiB: try {}K", what, text,
                                 (bytes / kBlockSize + 1) * 4));
  }
  return bytes / kBlockSize;
}

uint64_t parse_logical_size(const std::string& text) {
  const uint64_t blocks = parse_blocks(text, "--size");
  if (blocks != 0 && blocks <= DD_MAX_LOGICAL_BLOCKS) return blocks;
  throw UsageError(fmt::format("--size '{}' is not between 4K and 4P", text));
}

}  // namespace dedup
