// SPDX-License-Identifier: GPL-2.0-or-later
// Text files of words, as any editor saves them.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <string>
#include <string_view>

namespace dedup::input {

using Words = std::span<const std::string_view>;

// Calls `take` with each line's words, in lower case. Skips blank lines and # comments. Takes any
// line ends, and UTF-8 or UTF-16. A std::runtime_error from `take` gets "path:line: " in front.
// `take_comment` gets the words after the # of a line that starts with it.
void read_lines(const std::string& path, const std::function<void(Words)>& take,
                const std::function<void(Words)>& take_comment = {});

// Throws std::runtime_error, calling the word `name`.
uint64_t whole_number(std::string_view word, const char* name, uint64_t limit);

}  // namespace dedup::input
