// SPDX-License-Identifier: GPL-2.0-or-later
// What a pass shares on a disk before the data is cold, with the shipped cold_days.
#include "fixture.hpp"

namespace dedup::pass {
namespace {

class WarmData : public PassTest {
 protected:
  WarmData() { volume.cold_days = dd_settings[DD_SET_COLD_DAYS].initial; }

  void write_and_settle() {
    write_scattered_duplicates();
    ASSERT_EQ(run_after(kSettled).shared_blocks, 0);
  }
};

TEST_F(WarmData, IsSharedBlockByBlockOnlyAfterTwoWeeksUnread) {
  write_and_settle();
  const PassReport waiting = run_after(14 * kDay - 1);
  EXPECT_EQ(waiting.examined_blocks, 0);
  EXPECT_EQ(waiting.left.declined_blocks, R / 8);
  EXPECT_EQ(run_after(1).shared_blocks, R / 8);
}

TEST_F(WarmData, OneReadBeginsTheWaitAgainAndACrashDoesNot) {
  write_and_settle();
  volume.read(1, 0, 1);
  run_after(10 * kDay);
  volume.crash();
  EXPECT_EQ(run_after(13 * kDay).shared_blocks, 0);
  EXPECT_EQ(run_after(kDay).shared_blocks, R / 8);
}

TEST_F(WarmData, AWriteThatTheCountersLostBeginsItAgainToo) {
  write_and_settle();
  volume.now += 20 * kDay;
  volume.write(R, 9999);
  volume.restart();
  EXPECT_EQ(run().shared_blocks, 0);
  EXPECT_EQ(run_after(14 * kDay).shared_blocks, R / 8);
}

TEST_F(WarmData, IsNotColdBecauseTheStateWasLost) {
  write_scattered_duplicates();
  volume.restart();
  EXPECT_EQ(run_after(20 * kDay).shared_blocks, 0);
  EXPECT_EQ(run_after(14 * kDay).shared_blocks, R / 8);
}

TEST_F(WarmData, IsSharedBlockByBlockIfAllItsReadsAreShort) {
  write_and_settle();
  volume.read(1, 60, 900);
  EXPECT_EQ(run().shared_blocks, 0);
  volume.read(1, 0, 300);
  EXPECT_EQ(run().shared_blocks, R / 8);
}

TEST_F(WarmData, IsSharedAtOnceOnFlashWhenSpaceIsLowOrIfAsked) {
  write_and_settle();
  EXPECT_EQ(run(Mode::kAll).shared_blocks, R / 8);
  for (const bool flash : {false, true}) {
    start_afresh();
    volume.cold_days = 14;
    write_and_settle();
    if (flash) {
      volume.profile = "flash";
    } else {
      volume.total = volume.used();
    }
    EXPECT_EQ(run().shared_blocks, R / 8) << flash;
  }
}

TEST_F(WarmData, SharesAShortCopyThatAddsNoSeekButNoPartOfOne) {
  volume.write_run(0, 1000, R);
  volume.write_run(R + 5, 1100, 10);
  volume.write_run(2 * R + 5, 1100, 10);
  volume.write(2 * R + 15, 9999);
  volume.write_run(3 * R + 60, 1200, 100);
  const PassReport report = run_after(kSettled);
  EXPECT_EQ(report.shared_blocks, 110);
  EXPECT_EQ(report.left.declined_blocks, 10);
  EXPECT_EQ(volume.seeks(2 * R, R) + volume.seeks(3 * R, R), 0);
}

TEST_F(WarmData, IsNotScatteredOverACopyThatHasSinceBeenOverwrittenInPart) {
  volume.write_run(0, 1000, R);
  run_after(kSettled);
  for (uint64_t i = 0; i < R; i += 4) volume.write(i, 5000 + i);
  volume.write_run(R, 1000, R);
  EXPECT_EQ(run_after(kSettled).left.declined_blocks, R - R / 4);
  EXPECT_EQ(volume.seeks(R, R), 0);
}

TEST_F(WarmData, NoAlignedReadOfARunCostsMoreAfterAPass) {
  for (const int seed : seeds_or(6)) {
    start_afresh();
    volume.cold_days = 14;
    config.index_space = kAutoSpace;
    std::mt19937_64 random(seed);
    uint64_t shared = 0;
    for (int round = 0; round < 4; ++round) {
      for (int i = 0; i < 30; ++i) {
        const uint64_t blocks = 1 + random() % (2 << random() % 8);
        const uint64_t content = 1 + random() % 600;
        volume.write_run(random() % (volume.size - blocks), content, blocks);
      }
      const uint64_t before = volume.requests(kRunBlocks);
      shared += run_after(random() % 2 == 0 ? kSettled : kDay).shared_blocks;
      ASSERT_LE(volume.requests(kRunBlocks), before) << "seed " << seed;
    }
    EXPECT_GT(shared, 0) << "seed " << seed;
  }
}

// As release 0.1 stored it: read in sequence on day 1000, with 64 duplicates left.
TEST_F(WarmData, ARecordOfTheFirstReleaseKeepsItsMeaning) {
  const std::array<uint32_t, 9> words{600, 0, 1000 * kDay, 0, 0, 0, 64 << 16, 0, 1};
  const std::array<uint32_t, 1> checksum{~dd_crc32c(1, words.data(), sizeof words)};
  std::ofstream(directory / "regions", std::ios::binary)
      .seekp(40)
      .write(reinterpret_cast<const char*>(words.data()), sizeof words)
      .write(reinterpret_cast<const char*>(checksum.data()), sizeof checksum);
  const Region region = RegionTable(directory, false).get(0);
  const Thresholds thresholds = volume.primitives().thresholds();
  EXPECT_EQ(region.declined, 64);
  EXPECT_EQ(rank_of(region, thresholds, 1013 * kDay), Rank::kHotSequential);
  EXPECT_EQ(rank_of(region, thresholds, 1014 * kDay), Rank::kCold);
}

}  // namespace
}  // namespace dedup::pass
