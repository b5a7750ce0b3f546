// SPDX-License-Identifier: GPL-2.0-or-later
#include <array>
#include <numeric>

#include "dice.hpp"
#include "packed.hpp"

namespace dedup::bench {

Workload speckled_workload() {
  constexpr uint64_t kSeedBlocks = 8192;
  constexpr uint64_t kRounds = 1500;
  constexpr uint64_t kExtent = 16;
  constexpr uint64_t kSmallWrites = 1 << 18;
  Workload workload{"speckled"};
  Dice dice(1);
  Content next = 1;
  const auto old = [&] { return 1 + dice.below(kSeedBlocks); };

  std::array<Content, kLargestRequestBlocks> seed{};
  for (uint64_t block = 0; block < kSeedBlocks; block += seed.size(), next += seed.size()) {
    std::iota(seed.begin(), seed.end(), next);
    workload.set_up.add_write(0, block, seed);
  }
  for (uint64_t round = 0; round < kRounds; ++round) {
    std::array<Content, kExtent> extent{};
    for (size_t i = 0; i < kExtent; ++i) extent[i] = i % 4 == 3 ? old() : next++;
    workload.measured.add_write(0, kSeedBlocks + round * kExtent, extent);
    for (uint64_t i = 0; i < 3; ++i) {
      workload.measured.add_write(0, kSmallWrites + (round * 3 + i) * 2, std::array{old()});
    }
    for (int i = 0; i < 2; ++i) {
      workload.measured.add_read(0, kSeedBlocks + dice.below(round + 1) * kExtent, kExtent);
    }
  }
  return workload;
}

}  // namespace dedup::bench
