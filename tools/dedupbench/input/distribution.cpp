// SPDX-License-Identifier: GPL-2.0-or-later
#include "distribution.hpp"

#include <algorithm>
#include <map>
#include <random>
#include <stdexcept>

#include "lines.hpp"

namespace dedup::input {
namespace {

constexpr uint64_t kLargestCount = 1ULL << 48;

// Contents, by how often each occurs.
std::map<uint64_t, uint64_t> read_distribution(const std::string& path) {
  std::map<uint64_t, uint64_t> contents;
  read_lines(path, [&](Words words) {
    if (words.size() != 2) throw std::runtime_error("expected two whole numbers, 'copies blocks'");
    const uint64_t copies = whole_number(words[0], "copies", kLargestCount);
    if (const uint64_t count = whole_number(words[1], "blocks", kLargestCount)) {
      contents[copies + 1] += count;
    }
  });
  if (contents.empty()) throw std::runtime_error(path + " holds no blocks");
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

}  // namespace dedup::input
