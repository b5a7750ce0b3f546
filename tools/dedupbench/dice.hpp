// SPDX-License-Identifier: GPL-2.0-or-later
// Random numbers that a seed repeats with any standard library, unlike those of its distributions.
#pragma once

#include <cmath>
#include <cstdint>
#include <random>

namespace dedup::bench {

class Dice {
 public:
  explicit Dice(uint64_t seed) : engine_(seed) {}

  uint64_t below(uint64_t bound) { return engine_() % bound; }
  // In [0, 1).
  double fraction() { return std::ldexp(engine_() >> 11, -53); }
  bool chance(double probability) { return fraction() < probability; }
  double exponential(double mean) { return -mean * std::log1p(-fraction()); }
  // From 1 up.
  uint64_t geometric(double mean) {
    return 1 + static_cast<uint64_t>(exponential(-1 / std::log1p(-1 / mean)));
  }
  // From 1 to `most`, each doubling as likely as the one before.
  uint64_t log_uniform(uint64_t most) {
    return static_cast<uint64_t>(std::pow(most + 1, fraction()));
  }
  // Where to start numbering contents, so that two seeds share none.
  uint64_t first_content() { return (engine_() >> 2) + 1; }

 private:
  std::mt19937_64 engine_;
};

}  // namespace dedup::bench
