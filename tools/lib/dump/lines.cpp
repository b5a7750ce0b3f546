// SPDX-License-Identifier: GPL-2.0-or-later
#include "dump/lines.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <utility>

#include "base/json.hpp"
#include "base/text.hpp"

namespace dedup::dump {
namespace {

bool is_plain(unsigned char letter) {
  return (letter < 0x80 && isalnum(letter) != 0) ||
         std::string_view("_./:@+-").find(static_cast<char>(letter)) != std::string_view::npos;
}

std::string as_word(const std::string& text) {
  if (!text.empty() && std::ranges::all_of(text, is_plain)) return text;
  std::string escaped;
  for (const char letter : text) {
    escaped += letter == '"' ? "\\x22" : letter == '\\' ? "\\x5c" : std::string(1, letter);
  }
  return '"' + printable(escaped) + '"';
}

std::string value_text(const Field& field, bool json) {
  if (const auto* number = std::get_if<uint64_t>(&field.value)) return std::to_string(*number);
  if (const auto* flag = std::get_if<bool>(&field.value)) return *flag ? "true" : "false";
  const auto& text = std::get<std::string>(field.value);
  return json ? json_text(Json(text)) : as_word(text);
}

}  // namespace

std::string hexadecimal(uint64_t bits) { return fmt::format("{:#x}", bits); }

void Lines::put(const char* kind, std::initializer_list<Field> fields) {
  std::string line = kind;
  if (json_) {
    line = fmt::format("{}\n  {{\"record\": \"{}\"", std::exchange(has_begun_, true) ? ',' : '[',
                       kind);
  }
  for (const Field& field : fields) {
    line.append(json_ ? ", \"" : " ").append(field.key).append(json_ ? "\": " : "=");
    line += value_text(field, json_);
  }
  fmt::print(file_, "{}{}", line, json_ ? '}' : '\n');
}

void Lines::fault(const char* part, const std::string& text) {
  ++faults_;
  put("fault", {{"part", part}, {"text", text}});
}

uint64_t Lines::finish() {
  put("end", {{"faults", faults_}});
  if (json_) fmt::print(file_, "\n]\n");
  return faults_;
}

}  // namespace dedup::dump
