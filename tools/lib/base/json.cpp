// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/json.hpp"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

namespace dedup {

std::string json_text(const Json& value, int indent) {
  return value.dump(indent, ' ', false, Json::error_handler_t::replace);
}

std::string json_document(const Json& value) { return json_text(value) + "\n"; }

void print_json(const Json& value) { fmt::print("{}", json_document(value)); }

}  // namespace dedup
