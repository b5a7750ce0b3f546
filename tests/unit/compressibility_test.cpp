// SPDX-License-Identifier: GPL-2.0-or-later
// The prediction of what packs save.
#include "estimate/compressibility.hpp"

#include <gtest/gtest.h>

#include <cstring>

#include "estimate/estimator.hpp"

namespace dedup {
namespace {

// Its first `noise` bytes do not compress.
Block noisy_block(uint64_t seed, size_t noise) {
  Block block{};
  uint64_t state = seed;
  for (size_t at = 0; at < noise; at += sizeof(state)) {
    state += 0x9e3779b97f4a7c15;
    uint64_t mixed = (state ^ state >> 30) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
    memcpy(&block[at], &mixed, sizeof(mixed));
  }
  return block;
}

std::vector<Block> noisy_blocks(size_t count, size_t noise) {
  std::vector<Block> blocks(count);
  for (size_t i = 0; i < count; ++i) blocks[i] = noisy_block(i, noise);
  return blocks;
}

TEST(Compressibility, APackTakesWholeBlocksAndMustSaveOne) {
  EXPECT_EQ(blocks_after_packing({}), 0);
  EXPECT_EQ(blocks_after_packing(noisy_blocks(2, 8)), 2);
  EXPECT_EQ(blocks_after_packing(noisy_blocks(32, 8)), 2);
  EXPECT_EQ(blocks_after_packing(noisy_blocks(32, 1984)), 16);
  EXPECT_EQ(blocks_after_packing(noisy_blocks(32, 3776)), 30);
  EXPECT_EQ(blocks_after_packing(noisy_blocks(32, 4096)), 32);
}

// Noise alternates with copies of data that compresses well, which must not flatter it.
TEST(Compressibility, IsPredictedApartFromAndAfterSharingInAnyAmountOfMemory) {
  constexpr uint64_t kOriginals = 2048;
  for (const uint64_t memory : {uint64_t{16}, Estimator::kLeastMemory, Estimator::kDefaultMemory}) {
    Estimator estimator;
    estimator.predict_compression(memory);
    for (uint64_t i = 0; i < kOriginals; ++i) estimator.add(noisy_block(i, 8));
    estimator.add_zeros(5000);
    for (uint64_t i = 0; i < 3 * kOriginals; ++i) {
      estimator.add(noisy_block(i % kOriginals, 8));
      estimator.add(noisy_block(kOriginals + i, kBlockSize));
    }
    const Estimate estimate = estimator.finish();
    EXPECT_NEAR(estimate.compression.after_sharing, 30.0 / 32 / 4, 0.05) << memory;
    EXPECT_NEAR(estimate.compression.alone, (30.0 + 6 * 15) / 32 / 7, 0.05);
    EXPECT_NEAR(estimate.total_saved_percent(), 100 * (3 + 30.0 / 32) / 7, 5);
  }
}

}  // namespace
}  // namespace dedup
