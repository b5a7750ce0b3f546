// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/replies.hpp"

#include <dm-dedup/settings.h>
#include <fmt/format.h>

#include <algorithm>
#include <iterator>
#include <sstream>

#include "base/error.hpp"
#include "live/module.hpp"

namespace dedup {
namespace {

using Words = std::vector<std::string>;

Words split(const std::string& line, size_t at_least) {
  std::istringstream stream(line);
  Words words(std::istream_iterator<std::string>(stream), {});
  if (words.size() < at_least) reject_reply(line);
  return words;
}

std::vector<Words> split_lines(const std::string& reply, size_t at_least) {
  std::vector<Words> lines;
  std::istringstream stream(reply);
  for (std::string line; std::getline(stream, line);) lines.push_back(split(line, at_least));
  return lines;
}

uint64_t to_number(const std::string& word) {
  __u64 number = 0;
  if (!dd_parse_number(word.c_str(), &number)) reject_reply(word);
  return number;
}

Value to_value(const std::string& word) {
  if (word == "true" || word == "false") return word == "true";
  if (__u64 number = 0; dd_parse_number(word.c_str(), &number)) return uint64_t{number};
  return word;
}

Extent to_extent(const Words& words) {
  if (words.size() < 4) reject_reply(words.front());
  Extent extent{LogicalBlock(to_number(words[0])), {}, to_number(words[2]), to_number(words[3])};
  if (words[1] != "lost") extent.physical = PhysicalBlock(to_number(words[1]));
  if (words.size() > 4) extent.places = to_number(words[4]);
  return extent;
}

std::string to_label(const std::string& hex) {
  if (hex == "-") return "";
  if (hex.size() % 2 != 0 || hex.find_first_not_of("0123456789abcdef") != std::string::npos) {
    reject_reply(hex);
  }
  std::string label;
  for (size_t at = 0; at < hex.size(); at += 2) {
    label += static_cast<char>(std::stoi(hex.substr(at, 2), nullptr, 16));
  }
  return label;
}

bool continues(const Extent& before, const Extent& after) {
  if (before.logical + before.blocks != after.logical || before.references != after.references) {
    return false;
  }
  return before.physical ? *before.physical + before.blocks == after.physical : !after.physical;
}

}  // namespace

void reject_reply(std::string_view what) {
  refuse_older_module();
  throw Error(
      fmt::format("The module's reply makes no sense ({}): install the same version of the module "
                  "and the tools",
                  what));
}

Status parse_status(const std::string& line) {
  std::string spaced = line;
  std::ranges::replace(spaced, '/', ' ');
  const Words words = split(spaced, 6);
  return {words[0],
          {to_number(words[1]), to_number(words[2]), to_number(words[3]), to_number(words[4])},
          words[5] == "recounting"};
}

dd_geometry parse_sizes(const std::string& reply) {
  const Words words = split(reply, 3);
  return {to_number(words[0]), to_number(words[1]), to_number(words[2])};
}

std::optional<Membership> parse_membership(const std::string& reply) {
  if (split(reply, 1).front() == "none") return std::nullopt;
  const Words words = split(reply, 3);
  return Membership{to_number(words[0]), to_number(words[1]), to_number(words[2])};
}

Statistics::Statistics(const std::string& reply) {
  for (const Words& words : split_lines(reply, 2))
    values_.emplace_back(words[0], to_value(words[1]));
}

template <typename T>
T Statistics::get(dd_counter counter) const {
  for (const auto& [key, value] : values_) {
    if (key == dd_counters[counter].key && std::holds_alternative<T>(value))
      return std::get<T>(value);
  }
  reject_reply(fmt::format("no {}", dd_counters[counter].key));
}

uint64_t Statistics::number(dd_counter counter) const { return get<uint64_t>(counter); }

bool Statistics::has(dd_counter counter) const {
  return std::ranges::any_of(
      values_, [&](const auto& entry) { return entry.first == dd_counters[counter].key; });
}

uint64_t Statistics::number_or_0(dd_counter counter) const {
  return has(counter) ? number(counter) : 0;
}

bool Statistics::flag(dd_counter counter) const { return get<bool>(counter); }
std::string Statistics::mode() const { return get<std::string>(DD_STAT_MODE); }

std::vector<SettingState> parse_settings(const std::string& reply) {
  std::vector<SettingState> settings;
  for (const Words& words : split_lines(reply, 4)) {
    settings.push_back({words[0], words[1], words[2], words[3]});
  }
  return settings;
}

std::vector<Stream> parse_streams(const std::string& reply) {
  constexpr size_t kFirstCounter = 5;
  std::vector<Stream> streams;
  for (const Words& words : split_lines(reply, kFirstCounter + DD_STREAM_COUNTER_COUNT)) {
    Stream stream{to_number(words[0]),
                  {to_label(words[4]), LogicalBlock(to_number(words[1])), to_number(words[2]),
                   words[3] == "protect"},
                  {}};
    for (size_t i = 0; i < stream.counters.size(); ++i) {
      stream.counters[i] = to_number(words[kFirstCounter + i]);
    }
    streams.push_back(std::move(stream));
  }
  return streams;
}

uint64_t read_page(const std::string& reply, const LineVisitor& visit) {
  std::istringstream lines(reply);
  for (std::string line; std::getline(lines, line); visit(line)) {
    if (line.starts_with("next ")) return to_number(split(line, 2)[1]);
  }
  reject_reply("no cursor");
}

LogicalBlock parse_next(const std::string& reply, LogicalBlock asked, const LineVisitor& visit) {
  const LogicalBlock next(read_page(reply, visit));
  if (next <= asked) reject_reply("the cursor does not advance");
  return next;
}

void walk_extents(const std::function<std::string(const std::string&)>& send, LogicalBlock first,
                  LogicalBlock end, const std::function<void(const Extent&)>& visit) {
  Extent run{};
  while (first < end) {
    const std::string reply = send(fmt::format("map {} {}", first.value(), end - first));
    first = parse_next(reply, first, [&](const std::string& line) {
      const Extent extent = to_extent(split(line, 2));
      if (run.blocks != 0 && continues(run, extent)) {
        run.blocks += extent.blocks;
        return;
      }
      if (run.blocks != 0) visit(run);
      run = extent;
    });
  }
  if (run.blocks != 0) visit(run);
}

}  // namespace dedup
