// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <cstdint>
#include <random>
#include <string>
#include <vector>

namespace crash {

// A stream that depends only on the run's seed and on what it is for.
class Random {
 public:
  Random(uint64_t seed, const std::string& purpose) {
    const std::string text = std::to_string(seed) + purpose;
    std::seed_seq sequence(text.begin(), text.end());
    engine_.seed(sequence);
  }

  uint64_t below(uint64_t bound) { return engine_() % bound; }
  uint64_t between(uint64_t low, uint64_t high) { return low + below(high - low + 1); }
  bool percent(unsigned chance) { return below(100) < chance; }
  template <typename T>
  T one_of(const std::vector<T>& choices) {
    return choices[below(choices.size())];
  }

 private:
  std::mt19937_64 engine_;
};

}  // namespace crash
