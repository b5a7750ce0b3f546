// SPDX-License-Identifier: GPL-2.0-or-later
// For the tests of the code that the module shares with the tools.
#pragma once

#include <gmock/gmock.h>
#include <rapidcheck/gtest.h>

#include <bit>
#include <random>
#include <string>

namespace dedup {

inline std::string said(const char* fault) { return fault != nullptr ? fault : "no fault"; }

// From `low` to `high`, with every order of magnitude as likely as the next.
inline uint64_t any(uint64_t low, uint64_t high) {
  std::mt19937_64 random(*rc::gen::resize(100, rc::gen::arbitrary<uint64_t>()));
  const uint64_t span = high - low;
  const uint64_t offset = random() >> (63 - random() % (std::bit_width(span | 1)));
  const uint64_t within = span == ~0ULL ? offset : offset % (span + 1);
  return random() % 4 == 0 ? high - within : low + within;
}

}  // namespace dedup
