// SPDX-License-Identifier: GPL-2.0-or-later
// Usage: dedup-report SAMPLES FOLDER
// Prints the report, and writes it and its charts into FOLDER. Exits with 1 if a bound is missed.
#include <fmt/format.h>

#include <fstream>

#include "results.hpp"

namespace {

void save(const std::string& path, const std::string& text) {
  if (!(std::ofstream(path) << text << std::flush)) {
    throw std::runtime_error("cannot write " + path);
  }
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 3) throw std::runtime_error("usage: dedup-report SAMPLES FOLDER");
  std::ifstream file(argv[1]);
  if (!file) throw std::runtime_error(fmt::format("cannot read {}", argv[1]));
  const report::Results results = report::read_results(file);
  const report::Markdown page = report::markdown(results);
  save(fmt::format("{}/report.md", argv[2]), page.text);
  for (const report::Table& table : results.tables) {
    const std::string chart = report::chart(table);
    if (!chart.empty()) save(fmt::format("{}/{}.svg", argv[2], table.id), chart);
  }
  fmt::print("\n{}", page.text);
  return page.missed == 0 ? 0 : 1;
} catch (const std::exception& error) {
  fmt::print(stderr, "dedup-report: {}\n", error.what());
  return 2;
}
