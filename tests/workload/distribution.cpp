// SPDX-License-Identifier: GPL-2.0-or-later
// Scales a DEDISbench distribution down. Its line "D N" says that N blocks have D further copies.
#include <algorithm>
#include <fstream>
#include <map>
#include <random>

#include "content.hpp"

namespace workload {
namespace {

// Contents, by how often each occurs.
std::map<uint64_t, uint64_t> read_distribution(const std::string& path) {
  std::ifstream file(path);
  std::map<uint64_t, uint64_t> contents;
  uint64_t number = 0;
  for (std::string line; std::getline(file, line);) {
    ++number;
    std::istringstream words(line);
    if ((words >> std::ws).eof()) continue;
    int64_t copies = 0;
    int64_t count = 0;
    if (!(words >> copies >> count) || copies < 0 || count < 1 || !(words >> std::ws).eof()) {
      throw failure(path, ":", number, ": expected two whole numbers, 'copies blocks'");
    }
    contents[static_cast<uint64_t>(copies) + 1] += count;
  }
  if (contents.empty()) throw failure(path, " cannot be read, or is empty");
  return contents;
}

}  // namespace

std::vector<uint64_t> sample_distribution(const std::string& path, uint64_t blocks) {
  const std::map<uint64_t, uint64_t> contents = read_distribution(path);
  double total = 0;
  for (const auto& [occurrences, count] : contents) total += 1.0 * occurrences * count;
  // Each class keeps its share of the blocks. Too small a share becomes one rarer content.
  std::vector<uint64_t> sample;
  uint64_t content = 0;
  double so_far = 0;
  for (const auto& [occurrences, count] : contents) {
    so_far += 1.0 * occurrences * count;
    const auto end = static_cast<uint64_t>(so_far / total * blocks);
    while (sample.size() < end) {
      sample.insert(sample.end(), std::min(occurrences, end - sample.size()), content++);
    }
  }
  std::shuffle(sample.begin(), sample.end(), std::mt19937_64(blocks));
  return sample;
}

}  // namespace workload
