// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/assignment.hpp"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <span>

#include "base/error.hpp"
#include "base/text.hpp"

namespace dedup {
namespace {

Assignment parse_assignment(const std::string& key, const std::string& given) {
  const unsigned setting = find_setting(key);
  // The module takes only lower case and plain sizes.
  std::string text = lower_case(given);
  if (const auto bytes = size_from_text(text); bytes && dd_settings[setting].type == DD_TYPE_SIZE) {
    text = std::to_string(*bytes);
  }
  __u64 value = 0;
  const char* fault = dd_setting_parse(setting, text.c_str(), &value);
  // The one limit that the table cannot hold.
  if (setting == DD_SET_MEMORY &&
      (fault != nullptr || (value != DD_AUTO && value > half_of_ram()))) {
    throw UsageError(fmt::format("'{}={}' is refused: {}. Half of RAM is {}M here", key, given,
                                 dd_settings[setting].refusal, half_of_ram() >> 20));
  }
  if (fault != nullptr) throw UsageError(fmt::format("'{}={}' is refused: {}", key, given, fault));
  return {setting, value};
}

// Takes one setting from the front of `words`.
Assignment take_assignment(std::span<const std::string>& words) {
  std::string pair = words.front();
  words = words.subspan(1);
  if (pair.find('=') == std::string::npos) {
    const char* key = dd_settings[find_setting(pair)].key;
    if (!words.empty() && words.front() == "=") words = words.subspan(1);
    if (words.empty() || words.front().find('=') != std::string::npos) {
      throw UsageError(fmt::format("'{}' has no value: give {}=VALUE, from {}", pair, key,
                                   describe_values(find_setting(pair))));
    }
    pair += '=' + words.front();
    words = words.subspan(1);
  }
  const size_t equals = pair.find('=');
  return parse_assignment(pair.substr(0, equals), pair.substr(equals + 1));
}

}  // namespace

uint64_t half_of_ram() {
  return static_cast<uint64_t>(sysconf(_SC_PHYS_PAGES)) / 2 * sysconf(_SC_PAGESIZE);
}

std::string Assignment::value_text() const {
  std::array<char, DD_VALUE_SIZE> text{};
  dd_setting_print(setting, value, text.data());
  return text.data();
}

unsigned find_setting(const std::string& key) {
  std::string plain = lower_case(key);
  std::ranges::replace(plain, '-', '_');
  if (const int setting = dd_setting_find(plain.c_str()); setting >= 0) return setting;
  std::string keys;
  for (const dd_setting_info& info : dd_settings) keys += std::string(" ") + info.key;
  throw UsageError(fmt::format("Unknown setting '{}'. There are:{}", key, keys));
}

std::vector<Assignment> parse_assignments(const std::vector<std::string>& words) {
  std::vector<Assignment> assignments;
  for (std::span rest(words); !rest.empty();) {
    const Assignment next = take_assignment(rest);
    std::erase_if(assignments, [&](const Assignment& old) { return old.setting == next.setting; });
    assignments.push_back(next);
  }
  return assignments;
}

void check_fit_for_member(const std::string& name, const std::vector<Assignment>& assignments) {
  for (const Assignment& assignment : assignments) {
    if (assignment.setting != DD_SET_COMPRESSION || assignment.value == DD_OFF) continue;
    throw Error(name +
                ": A cluster's member cannot use compression, because other members could "
                "not share its packs: leave compression off");
  }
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
