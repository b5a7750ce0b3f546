// SPDX-License-Identifier: GPL-2.0-or-later
// The samples of a comparison. Their file has one record a line, with tabs between the fields:
//   note    TEXT
//   table   ID BASELINE TITLE UNIT              a chart is drawn against BASELINE, unless it is -
//   sample  ID ROW TARGET ROUND VALUE
//   bound   ID ROW TARGET <=|>=|< LIMIT OTHER   LIMIT is a multiple of target OTHER, unless it is -
//   cut     ID TARGET OTHER                     reports by what percentage TARGET is below OTHER
#pragma once

#include <istream>
#include <map>
#include <optional>
#include <string>
#include <vector>

namespace report {

struct Spread {
  double median;
  double least;
  double most;
};

struct Bound {
  std::string row;
  std::string target;
  std::string relation;
  double limit;
  std::string other;

  bool holds(double value) const;
};

struct Table {
  std::string id;
  std::string baseline;
  std::string title;
  std::string unit;
  // In order of appearance.
  std::vector<std::string> rows{};
  std::vector<std::string> targets{};
  std::vector<Bound> bounds{};
  // Each is a target and the one that it is compared with.
  std::vector<std::pair<std::string, std::string>> cuts{};
  // By row and target, then by round.
  std::map<std::pair<std::string, std::string>, std::map<std::string, double>> samples{};

  // Over the rounds. Against another target, each round gives one ratio, since the targets of a
  // round share their workload and the machine's state. Nothing if it was not measured.
  std::optional<Spread> spread(const std::string& row, const std::string& target,
                               const std::string& other = "-") const;
};

struct Results {
  std::vector<std::string> notes;
  std::vector<Table> tables;
};

// Throws std::runtime_error with the number of a bad line.
Results read_results(std::istream& text);

// With about three significant digits.
std::string number_text(double value);
std::string target_text(const std::string& target);

struct Markdown {
  std::string text;
  unsigned missed = 0;
};
Markdown markdown(const Results& results);
// Empty if the table has no baseline, or that was not measured.
std::string chart(const Table& table);

}  // namespace report
