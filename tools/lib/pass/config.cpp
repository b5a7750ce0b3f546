// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/config.hpp"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <fstream>
#include <map>
#include <utility>
#include <variant>

#include "base/error.hpp"
#include "base/text.hpp"

namespace dedup::pass {
namespace {

constexpr size_t kLargestFile = 1 << 20;
constexpr unsigned kMinutesInDay = 24 * 60;
constexpr std::string_view kShellSyntax = "|&;<>()$`\\*?~";

using Program = std::vector<std::string>;

struct Key {
  std::string_view name;
  std::variant<uint64_t Config::*, bool Config::*, Hours Config::*, Program Config::*> field;
  std::string_view takes;
  uint64_t min = 0;
  uint64_t max = 0;
  bool is_size = false;
  bool has_auto = false;  // which is stored as 0
};

constexpr std::string_view kRate = "bytes a second from 1M, such as 50M, or 0 for no limit";
constexpr std::array kKeys{
    Key{"rate", &Config::rate, kRate, 0, 1ULL << 50, true},
    Key{"memory", &Config::memory, "a size from 32M to 1T", 32 << 20, 1ULL << 40, true},
    Key{"index_space", &Config::index_space, "auto, or a size from 1M to 1P", 1 << 20, 1ULL << 50,
        true, true},
    Key{"hours", &Config::hours, "always, or local times such as 22:00-06:00"},
    Key{"paused", &Config::paused, "yes or no"},
    Key{"interval_seconds", &Config::interval_seconds, "a whole number from 1 to 86400", 1, kDay},
    Key{"idle_iops", &Config::idle_iops, "a whole number from 0 to 1000000", 0, 1000000},
    Key{"busy_percent", &Config::busy_percent, "a whole number from 1 to 100", 1, 100},
    Key{"hotspot_avoidance", &Config::hotspot_avoidance, "yes or no"},
    Key{"defragment_percent", &Config::defragment_percent, "a whole number from 0 to 50", 0, 50},
    Key{"scrub_days", &Config::scrub_days, "a whole number from 1 to 3650, or 0 for never", 0,
        3650},
    Key{"scrub_rate", &Config::scrub_rate, kRate, 0, 1ULL << 50, true},
    Key{"notify", &Config::notify,
        "none, or a program by its name or its full path, with any arguments but no shell syntax"}};

// With plain spaces and line ends, whichever editor saved it.
std::string normalised(std::string_view bytes) {
  const bool little = bytes.starts_with("\xFF\xFE");
  const size_t width = little || bytes.starts_with("\xFE\xFF") ? 2 : 1;
  bytes.remove_prefix(width == 2 ? 2 : bytes.starts_with("\xEF\xBB\xBF") ? 3 : 0);
  std::string text;
  char previous = 0;
  for (; bytes.size() >= width; bytes.remove_prefix(width)) {
    char letter = bytes[little ? 0 : width - 1];
    if (width == 2 && bytes[little ? 1 : 0] != 0) letter = '?';
    if (letter == '\xA0' && previous == '\xC2' && width == 1) {
      text.back() = ' ';
    } else if (letter != '\n' || previous != '\r') {
      text += letter == '\r' ? '\n' : letter;
    }
    previous = letter;
  }
  return text;
}

std::string trimmed(std::string_view text) {
  const size_t first = text.find_first_not_of(" \t");
  if (first == std::string_view::npos) return {};
  return std::string(text.substr(first, text.find_last_not_of(" \t") + 1 - first));
}

bool is_quote(char letter) { return letter == '"' || letter == '\''; }

std::string without_comment(const std::string& line) {
  for (size_t at = 0; at < line.size(); ++at) {
    if (line[at] == '#') return line.substr(0, at);
    const size_t closing = is_quote(line[at]) ? line.find(line[at], at + 1) : std::string::npos;
    if (closing != std::string::npos) at = closing;
  }
  return line;
}

bool parse_time(const std::string& text, unsigned& minutes) {
  const size_t colon = text.find(':');
  __u64 hour = 0;
  __u64 minute = 0;
  if (!dd_parse_number(text.substr(0, colon).c_str(), &hour)) return false;
  if (colon != std::string::npos &&
      (text.size() != colon + 3 || !dd_parse_number(&text[colon + 1], &minute))) {
    return false;
  }
  minutes = (hour * 60 + minute) % kMinutesInDay;
  return hour <= 24 && minute < 60 && hour * 60 + minute <= kMinutesInDay;
}

bool parse_value(const Key&, const std::string& text, Hours& hours) {
  if (text == "always") return true;
  const size_t dash = text.find('-');
  return dash != std::string::npos && parse_time(trimmed(text.substr(0, dash)), hours.from) &&
         parse_time(trimmed(text.substr(dash + 1)), hours.until);
}

bool parse_value(const Key&, const std::string& text, bool& flag) {
  flag = text == "yes" || text == "on" || text == "true";
  return flag || text == "no" || text == "off" || text == "false";
}

bool parse_value(const Key& key, const std::string& text, uint64_t& number) {
  if (key.has_auto && text == "auto") {
    number = 0;
    return true;
  }
  __u64 value = 0;
  if (key.is_size) {
    const std::optional<uint64_t> bytes = size_from_text(text);
    if (!bytes) return false;
    value = *bytes;
  } else if (!dd_parse_number(text.c_str(), &value)) {
    return false;
  }
  number = value;
  // A size this small has lost its unit.
  if (key.is_size && value != 0 && value < 1 << 20) return false;
  return value >= key.min && value <= key.max;
}

// Quotes make one word of what they enclose. What a shell would act on is refused outside them,
// rather than passed on as it is.
bool parse_value(const Key&, const std::string& text, Program& words) {
  char quote = 0;
  bool is_in_word = false;
  for (const char letter : text) {
    if (quote == 0 && (letter == ' ' || letter == '\t')) {
      is_in_word = false;
      continue;
    }
    if (!std::exchange(is_in_word, true)) words.emplace_back();
    if (quote != 0 ? letter == quote : is_quote(letter)) {
      quote = quote != 0 ? '\0' : letter;
    } else if (quote == 0 && kShellSyntax.find(letter) != std::string_view::npos) {
      return false;
    } else {
      words.back() += letter;
    }
  }
  if (quote != 0 || words.empty()) return false;
  const std::string first = lower_case(words.front());
  if (first == "none" || first == "off" || first == "no")
    return std::exchange(words, {}).size() == 1;
  // Such as an address, or a path that depends on where dedupd was started.
  return first.starts_with('/') || (!first.empty() && first != "yes" && first != "on" &&
                                    first.find_first_of("/@ ") == std::string::npos);
}

std::string value_text(const Key&, const Program& words) {
  std::string text;
  for (const std::string& word : words) {
    if (!text.empty()) text += ' ';
    if (!word.empty() &&
        word.find_first_of(std::string(kShellSyntax) + " \t#'\"") == std::string::npos) {
      text += word;
      continue;
    }
    text += '"';
    for (const char letter : word) text += letter == '"' ? R"("'"'")" : std::string(1, letter);
    text += '"';
  }
  return text.empty() ? "none" : text;
}

std::string value_text(const Key&, bool flag) { return flag ? "yes" : "no"; }

std::string value_text(const Key&, const Hours& hours) {
  if (hours.from == hours.until) return "always";
  return fmt::format("{:02}:{:02}-{:02}:{:02}", hours.from / 60, hours.from % 60, hours.until / 60,
                     hours.until % 60);
}

std::string value_text(const Key& key, uint64_t number) {
  if (key.has_auto && number == 0) return "auto";
  const bool in_mebibytes = key.is_size && number != 0 && number % (1 << 20) == 0;
  return in_mebibytes ? fmt::format("{}M", number >> 20) : std::to_string(number);
}

std::string in_quotes(const std::string& text) { return "'" + printable(text.substr(0, 60)) + "'"; }

const Key& find_key(const std::string& name) {
  const auto* key = std::ranges::find(kKeys, name, &Key::name);
  if (key != kKeys.end()) return *key;
  std::string names;
  for (const Key& each : kKeys) names += fmt::format("{}{}", names.empty() ? "" : ", ", each.name);
  throw Error(fmt::format("There is no key {}: use one of {}", in_quotes(name), names));
}

// Returns the key that the line sets.
std::string_view parse_line(const std::string& line, Config& config) {
  const size_t equals = line.find('=');
  if (equals == std::string::npos || line.find('\0') != std::string::npos) {
    throw Error(in_quotes(line) + " is not of the form key = value");
  }
  const Key& key = find_key(lower_case(trimmed(line.substr(0, equals))));
  std::string value = trimmed(line.substr(equals + 1));
  const bool is_program = std::holds_alternative<Program Config::*>(key.field);
  if (value.size() >= 2 && is_quote(value[0]) && value.find(value[0], 1) == value.size() - 1) {
    // Quotes around a program hold either its arguments too, or a path with a space in it.
    const std::string inside = value.substr(1, value.size() - 2);
    if (!is_program || !inside.starts_with('/') || access(inside.c_str(), F_OK) != 0)
      value = inside;
  }
  if (!is_program) value = lower_case(value);
  if (!std::visit([&](auto field) { return parse_value(key, value, config.*field); }, key.field)) {
    throw Error(fmt::format("{} takes {}, not {}", key.name, key.takes, in_quotes(value)));
  }
  return key.name;
}

}  // namespace

// Not with inih, which would misread files in use: it joins an indented line to the one before,
// keeps the comment of "rate = 50M#why" in the value, and splits a line of over 200 bytes.
Config parse_config(std::string_view bytes, const std::string& origin) {
  const std::string text = normalised(bytes);
  Config config;
  std::map<std::string_view, unsigned> seen;
  unsigned number = 1;
  for (size_t start = 0, end = 0; start < text.size(); start = end + 1, ++number) {
    end = std::min(text.find('\n', start), text.size());
    const std::string line = trimmed(without_comment(text.substr(start, end - start)));
    if (line.empty()) continue;
    try {
      const auto [entry, is_first] = seen.emplace(parse_line(line, config), number);
      if (!is_first) {
        throw Error(
            fmt::format("Line {} has set {} already: keep one", entry->second, entry->first));
      }
    } catch (const Error& error) {
      throw Error(fmt::format("{}:{}: {}", origin, number, error.what()));
    }
  }
  return config;
}

Config load_config(const std::optional<std::string>& path) {
  const std::string name = path.value_or(kDefaultConfigPath);
  std::ifstream file(name, std::ios::binary);
  if (!file && !path && errno == ENOENT) return {};
  std::string bytes(kLargestFile + 1, '\0');
  if (file) file.read(bytes.data(), static_cast<std::streamsize>(bytes.size()));
  if (!file.is_open() || file.bad()) {
    const int code = errno;
    throw SystemError(code, name + ": Cannot read the configuration");
  }
  bytes.resize(file.gcount());
  if (bytes.size() > kLargestFile) throw Error(name + ": Over 1 MiB is no configuration file");
  return parse_config(bytes, name);
}

std::string config_text(const Config& config) {
  std::string text;
  for (const Key& key : kKeys) {
    const auto print = [&](auto field) { return value_text(key, config.*field); };
    text += fmt::format("{} = {}\n", key.name, std::visit(print, key.field));
  }
  return text;
}

}  // namespace dedup::pass
