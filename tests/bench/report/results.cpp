// SPDX-License-Identifier: GPL-2.0-or-later
#include "results.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <sstream>

namespace report {
namespace {

double parse_value(const std::string& word) {
  double value = 0;
  const auto [end, error] = std::from_chars(word.data(), word.data() + word.size(), value);
  if (error != std::errc() || *end != 0 || !std::isfinite(value) || value < 0) {
    throw std::runtime_error("'" + word + "' is not a figure");
  }
  return value;
}

void add_once(std::vector<std::string>& list, const std::string& name) {
  if (std::ranges::find(list, name) == list.end()) list.push_back(name);
}

void add_record(Results& results, const std::vector<std::string>& field) {
  const auto is = [&](const char* kind, size_t count) {
    return field[0] == kind && field.size() == count;
  };
  const auto table = [&]() -> Table& {
    const auto found = std::ranges::find(results.tables, field[1], &Table::id);
    if (found == results.tables.end()) throw std::runtime_error("no table '" + field[1] + "'");
    return *found;
  };
  if (is("note", 2)) {
    results.notes.push_back(field[1]);
  } else if (is("table", 5)) {
    results.tables.push_back({field[1], field[2], field[3], field[4]});
  } else if (is("sample", 6)) {
    add_once(table().rows, field[2]);
    add_once(table().targets, field[3]);
    table().samples[{field[2], field[3]}][field[4]] = parse_value(field[5]);
  } else if (is("bound", 7) && (field[4] == "<=" || field[4] == ">=" || field[4] == "<")) {
    table().bounds.push_back({field[2], field[3], field[4], parse_value(field[5]), field[6]});
  } else if (is("cut", 4)) {
    table().cuts.emplace_back(field[2], field[3]);
  } else {
    throw std::runtime_error("not a note, table, sample, bound or cut");
  }
}

}  // namespace

bool Bound::holds(double value) const {
  if (relation == "<") return value < limit;
  return relation == "<=" ? value <= limit : value >= limit;
}

std::optional<Spread> Table::spread(const std::string& row, const std::string& target,
                                    const std::string& other) const {
  const auto own = samples.find({row, target});
  const auto others = samples.find({row, other});
  if (own == samples.end()) return {};
  std::vector<double> values;
  for (const auto& [round, value] : own->second) {
    if (other == "-") {
      values.push_back(value);
    } else if (others != samples.end() && others->second.contains(round)) {
      if (const double base = others->second.at(round); base > 0) values.push_back(value / base);
    }
  }
  if (values.empty()) return {};
  std::ranges::sort(values);
  const double median = (values[values.size() / 2] + values[(values.size() - 1) / 2]) / 2;
  return Spread{median, values.front(), values.back()};
}

Results read_results(std::istream& text) {
  Results results;
  unsigned number = 0;
  for (std::string line; std::getline(text, line);) {
    ++number;
    std::istringstream words(line);
    std::vector<std::string> fields;
    for (std::string word; std::getline(words, word, '\t');) fields.push_back(word);
    try {
      if (!fields.empty()) add_record(results, fields);
    } catch (const std::runtime_error& error) {
      throw std::runtime_error(fmt::format("line {}: {}", number, error.what()));
    }
  }
  return results;
}

std::string number_text(double value) {
  return fmt::format("{:.{}f}", value, value >= 100 ? 0 : value >= 10 ? 1 : value >= 1 ? 2 : 3);
}

std::string target_text(const std::string& target) {
  if (target == "linear" || target == "vdo") return "dm-" + target;
  std::string text;
  for (const char letter : target) text += letter == ',' ? std::string(", ") : std::string{letter};
  return text;
}

}  // namespace report
