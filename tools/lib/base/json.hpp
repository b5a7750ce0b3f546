// SPDX-License-Identifier: GPL-2.0-or-later
// JSON output. To build a value, include <nlohmann/json.hpp> too.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

namespace dedup {

// Keeps keys in the order they were added.
using Json = nlohmann::ordered_json;

// Names and paths are any bytes: those that are not UTF-8 become U+FFFD. -1 gives one line.
std::string json_text(const Json& value, int indent = 2);
// With a newline.
std::string json_document(const Json& value);
// To standard output.
void print_json(const Json& value);

}  // namespace dedup
