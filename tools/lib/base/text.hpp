// SPDX-License-Identifier: GPL-2.0-or-later
// Numbers and names, from and for people.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace dedup {

// Such as "512 B", "4.0 KiB" or "1.5 GiB".
std::string size_text(uint64_t bytes);
std::string blocks_text(uint64_t blocks);
// Such as "12.5%"; "0.0%" of nothing.
std::string percent_text(uint64_t part, uint64_t whole);
// Escapes control characters and invalid UTF-8 as \xNN, so that a name cannot steer a terminal.
std::string printable(std::string_view text);
// Changes only the letters of ASCII, whatever the locale.
std::string lower_case(std::string_view text);

// The bytes in a size such as "4096", "4g", "4GB", "4 GiB" or "1.5T". Every unit is a power of
// 1024, in any letter case. A fraction needs a unit, and is rounded down to a whole byte.
std::optional<uint64_t> size_from_text(std::string_view text);
// The same, but what is no size gives a UsageError, which calls it `what`.
uint64_t parse_size(std::string_view text, std::string_view what);
// The same in 4 KiB blocks, for places and lengths. What is not whole blocks is refused.
uint64_t parse_blocks(const std::string& text, std::string_view what);
// The same for a volume's --size, which has limits. A fraction is rounded down to whole blocks.
uint64_t parse_logical_size(const std::string& text);

}  // namespace dedup
