// SPDX-License-Identifier: GPL-2.0-or-later
#include "assignment.hpp"

#include <fmt/format.h>
#include <unistd.h>

#include <array>

#include "error.hpp"

namespace dedup {
namespace {

uint64_t half_of_ram() {
  return static_cast<uint64_t>(sysconf(_SC_PHYS_PAGES)) / 2 * sysconf(_SC_PAGESIZE);
}

Assignment parse_assignment(const std::string& pair) {
  const size_t equals = pair.find('=');
  if (equals == std::string::npos) throw UsageError(fmt::format("'{}' is not KEY=VALUE", pair));
  const unsigned setting = find_setting(pair.substr(0, equals));
  __u64 value = 0;
  const char* fault = dd_setting_parse(setting, pair.c_str() + equals + 1, &value);
  // The one limit that the table cannot hold.
  if (setting == DD_SET_MEMORY && value > half_of_ram()) fault = dd_settings[setting].refusal;
  if (fault != nullptr) throw UsageError(fmt::format("'{}' is refused: {}", pair, fault));
  return {setting, value};
}

}  // namespace

std::string Assignment::value_text() const {
  std::array<char, DD_VALUE_SIZE> text{};
  dd_setting_print(setting, value, text.data());
  return text.data();
}

unsigned find_setting(const std::string& key) {
  if (const int setting = dd_setting_find(key.c_str()); setting >= 0) return setting;
  std::string keys;
  for (const dd_setting_info& info : dd_settings) keys += std::string(" ") + info.key;
  throw UsageError(fmt::format("Unknown setting '{}'. There are:{}", key, keys));
}

std::vector<Assignment> parse_assignments(const std::vector<std::string>& pairs) {
  std::vector<Assignment> assignments;
  for (const std::string& pair : pairs) {
    const Assignment next = parse_assignment(pair);
    std::erase_if(assignments, [&](const Assignment& old) { return old.setting == next.setting; });
    assignments.push_back(next);
  }
  return assignments;
}

std::string describe_values(unsigned setting) {
  const dd_setting_info& info = dd_settings[setting];
  const auto text = [setting](uint64_t value) { return Assignment{setting, value}.value_text(); };
  std::string values = text(info.initial);
  if (info.allows_auto && info.initial != DD_AUTO) values += ", auto";
  if (info.type != DD_TYPE_WORD) {
    return fmt::format("{}; {} to {}", values, text(info.min),
                       setting == DD_SET_MEMORY ? "half of RAM" : text(info.max));
  }
  for (uint64_t word = 0; word <= info.max; ++word) {
    if (word != info.initial) values += ", " + text(word);
  }
  return values;
}

}  // namespace dedup
