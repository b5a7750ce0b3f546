// SPDX-License-Identifier: GPL-2.0-or-later
// Numbers and names, from and for people.
#pragma once

#include <cstdint>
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

// Parses a size such as "10G" into 4 KiB blocks. A UsageError calls it `what`.
uint64_t parse_blocks(const std::string& text, std::string_view what);
// The same for a volume's --size, which has limits.
uint64_t parse_logical_size(const std::string& text);

}  // namespace dedup
