// SPDX-License-Identifier: GPL-2.0-or-later
// Defragmentation: its choices, its list of free space, and whole passes over old volumes.
#include "fixture.hpp"
#include "moves/free_runs.hpp"
#include "moves/pieces.hpp"

namespace dedup::pass {
namespace {

// Each has so many blocks, of which so many are shared.
std::vector<Piece> scattered(const std::vector<std::pair<uint64_t, uint64_t>>& shapes) {
  std::vector<Piece> pieces;
  LogicalBlock at;
  for (const auto& [blocks, shared] : shapes) {
    pieces.push_back({{at, blocks}, PhysicalBlock(2 * at.value()), blocks, shared});
    at = at + blocks;
  }
  return pieces;
}

std::vector<uint64_t> lengths_of(const std::vector<Stretch>& stretches) {
  std::vector<uint64_t> lengths(stretches.size());
  std::ranges::transform(stretches, lengths.begin(), &Stretch::blocks);
  return lengths;
}

TEST(Pieces, EndAtSeeksAndNotAtHolesOrSharing) {
  const std::vector<Extent> extents{{LogicalBlock(0), PhysicalBlock(100), 4, 1},
                                    {LogicalBlock(4), PhysicalBlock(104), 2, 3},
                                    {LogicalBlock(6), std::nullopt, 1, 0},
                                    {LogicalBlock(20), PhysicalBlock(106), 4, 1},
                                    {LogicalBlock(30), PhysicalBlock(120), 1, 1}};
  const std::vector<Piece> pieces = pieces_of(extents);
  ASSERT_EQ(pieces.size(), 2);
  EXPECT_EQ(pieces[0].span.blocks, 24);
  EXPECT_EQ(pieces[0].blocks, 10);
  EXPECT_EQ(pieces[0].shared, 2);
}

TEST(Pieces, AreJoinedAroundThoseThatCostTooMuch) {
  const std::vector<Piece> pieces = scattered({{8, 0}, {8, 0}, {4, 4}, {8, 0}, {70, 70}, {9, 0}});
  EXPECT_THAT(lengths_of(stretches_of(pieces, 0)), testing::ElementsAre(16));
  EXPECT_THAT(lengths_of(stretches_of(pieces, kMostUnshared)), testing::ElementsAre(28));
  EXPECT_THAT(lengths_of(stretches_of(pieces, 4, 17)), testing::ElementsAre(16, 12));
}

TEST(Pieces, TheBudgetGoesToTheShortest) {
  const std::vector<Piece> pieces = scattered({{30, 30}, {2, 2}, {2, 2}, {10, 10}});
  Prices prices;
  prices.add({pieces});
  EXPECT_EQ(prices.limit_within(0), 0);
  EXPECT_EQ(prices.limit_within(2), 2);
  EXPECT_EQ(prices.limit_within(5), 10);
  EXPECT_EQ(prices.limit_within(100), kMostUnshared);
}

TEST(Space, CopiesStayInTheBudgetAndMovesClearOfLowSpace) {
  EXPECT_EQ((Space{5000, 10000, 10}.allowance(150, 2)), 50);
  EXPECT_EQ((Space{5000, 10000, 10}.allowance(250, 2)), 0);
  EXPECT_EQ((Space{7734, 10000, 10}.allowance(0, 2)), 10);
  EXPECT_TRUE((Space{8600, 10000, 10}.allows_moving()));
  EXPECT_FALSE((Space{8700, 10000, 10}.allows_moving()));
}

TEST(Space, AMemberMovesWhileItIsSuppliedWhateverItsSize) {
  for (const uint64_t total : {1UL << 15, 1UL << 20, 1UL << 40}) {
    EXPECT_GE((Space{total - 4096, total, 10, 4096}.allowance(0, 2)), 500) << total;
    EXPECT_FALSE((Space{total - 3072, total, 10, 4096}.allows_moving())) << total;
  }
}

TEST(FreeRuns, AgreeWithABitmapAcrossTheEndOfAGroup) {
  constexpr uint64_t kHalf = 100;
  const PhysicalBlock base(DD_GROUP_BLOCKS - kHalf);
  std::mt19937_64 random(1);
  std::vector<bool> is_free(2 * kHalf);
  FreeRuns runs;
  for (int turn = 0; turn < 500; ++turn) {
    const uint64_t blocks = 1 + random() % 12;
    const std::optional<PhysicalSpan> fit = runs.best_fit(blocks);
    uint64_t best = 0;
    for (uint64_t first = 0, end = 0; first < is_free.size(); first = std::max(end, first + 1)) {
      for (end = first; end < (first < kHalf ? kHalf : 2 * kHalf) && is_free[end];) ++end;
      ASSERT_EQ(runs.starting_at(base + first), end - first) << "turn " << turn;
      if (end - first < blocks) continue;
      ASSERT_EQ(runs.ending_at(base + end), end - first) << "turn " << turn;
      if (best == 0 || end - first < best) best = end - first;
    }
    ASSERT_EQ(fit.value_or(PhysicalSpan()).blocks, best) << "turn " << turn;
    const bool takes = fit && random() % 3 == 0;
    const PhysicalSpan run{
        takes ? fit.value_or(PhysicalSpan()).first : base + random() % (2 * kHalf - blocks),
        blocks};
    if (takes) {
      runs.take(run);
    } else {
      runs.add(run);
    }
    for (uint64_t i = 0; i < blocks; ++i) is_free[run.first - base + i] = !takes;
  }
}

TEST(FreeRuns, KeepToABoundButMissNoLongOne) {
  FreeRuns runs;
  for (uint64_t i = 1; i <= FreeRuns::kMostRuns + 1; ++i) runs.add({PhysicalBlock(2 * i), 1});
  EXPECT_EQ(runs.starting_at(PhysicalBlock(2 * FreeRuns::kMostRuns + 2)), 0);
  runs.add({PhysicalBlock(1 << 30), DD_STEP_BLOCKS});
  EXPECT_EQ(runs.longest(), DD_STEP_BLOCKS);
}

class OldVolume : public PassTest {
 protected:
  static constexpr uint64_t kRegions = 20;

  // Writes and trims at random, and holds the data at that share of the space.
  void age(uint64_t seed, uint64_t full_percent, uint64_t duplicate_percent = 0) {
    start_afresh();
    volume.cold_days = 14;
    volume.size = kRegions * R;
    volume.total = 16 * R;
    std::mt19937_64 random(seed);
    for (uint64_t content = 1; content < 3 * volume.total;) {
      const uint64_t blocks = 1 + random() % 64;
      const uint64_t first = random() % (volume.size - blocks);
      const uint64_t source = random() % (volume.size - blocks);
      const bool trims = (volume.used() + blocks) * 100 > volume.total * full_percent;
      const bool copies = !trims && random() % 100 < duplicate_percent;
      for (uint64_t i = 0; i < blocks; ++i) {
        volume.write(first + i, trims ? 0 : content++);
        if (copies) volume.clone(source + i, first + i);
      }
    }
    volume.now += kSettled;
    read_all();
  }

  void read_all() {
    for (uint64_t region = 0; region < kRegions; ++region) volume.read(region, R, 0);
  }

  uint64_t requests() const { return volume.requests(DD_STEP_BLOCKS); }
};

TEST_F(OldVolume, BecomesWholeThoughNoFreeRunHoldsAStep) {
  for (const int seed : seeds_or(2)) {
    age(seed, 75);
    ASSERT_GT(requests(), 4 * 2 * kRegions) << "seed " << seed;
    const uint64_t used = volume.used();
    const PassReport report = run();
    EXPECT_EQ(requests(), 2 * kRegions) << "seed " << seed;
    EXPECT_FALSE(report.low_space || report.no_room_to_move) << "seed " << seed;
    EXPECT_LE(report.moved_blocks, 3 * used) << "seed " << seed;
    EXPECT_EQ(volume.used(), used) << "seed " << seed;
    EXPECT_EQ(volume.refused_moves, 0) << "seed " << seed;
    EXPECT_EQ(run().moved_blocks, 0) << "seed " << seed;
  }
}

TEST_F(OldVolume, NoNumberOfPassesSpendsMoreThanTheBudget) {
  for (const int seed : seeds_or(1)) {
    age(seed, 60, 50);
    const uint64_t used = volume.used();
    uint64_t before = requests();
    for (int pass = 0; pass < 4; ++pass) {
      run_after(3 * kDay);
      ASSERT_LE(volume.used(), used + volume.total * 2 / 100) << "seed " << seed;
      ASSERT_LE(requests(), std::exchange(before, requests())) << "seed " << seed;
    }
    EXPECT_GT(volume.used(), used) << "seed " << seed;
    EXPECT_TRUE(run(Mode::kAll).left.empty()) << "seed " << seed;
    EXPECT_EQ(volume.used(), volume.distinct()) << "seed " << seed;
  }
}

TEST_F(OldVolume, ShortIdleTimesAddUpWhileAWriterTakesFreeSpace) {
  age(1, 65);
  int moves = 0;
  volume.before_message = [&](const std::string& verb) {
    if (verb != "move") return;
    if (++moves % 20 == 0) idle = false;
    if (moves % 7 == 0) volume.take_a_free_block();
  };
  int passes = 0;
  for (idle = true; passes < 100 && run(Mode::kRoutine).moved_blocks != 0; idle = true) ++passes;
  EXPECT_THAT(passes, testing::AllOf(testing::Gt(2), testing::Lt(100)));
  EXPECT_LE(requests(), 3 * kRegions);
}

TEST_F(OldVolume, TheDaemonTriesAgainTheNextDayIfThereWasNoRoom) {
  age(1, 50);
  const uint64_t total = std::exchange(volume.total, volume.used() * 100 / 88);
  EXPECT_TRUE(run(Mode::kRoutine).no_room_to_move);
  volume.total = total;
  volume.before_message = [](const std::string& verb) { EXPECT_NE(verb, "map"); };
  run(Mode::kRoutine);
  volume.before_message = [](const std::string&) {};
  volume.now += kDay;
  run(Mode::kRoutine);
  EXPECT_EQ(requests(), 2 * kRegions);
}

TEST_F(OldVolume, DamagedDataStaysAndIsNamedOnce) {
  age(1, 50);
  for (uint64_t i = 0; i < R; ++i) volume.bad.insert(i);
  EXPECT_FALSE(run().no_room_to_move);
  EXPECT_THAT(notes, testing::ElementsAre(testing::HasSubstr("damaged")));
  EXPECT_EQ(volume.seeks(R, DD_STEP_BLOCKS), 0);
}

}  // namespace
}  // namespace dedup::pass
