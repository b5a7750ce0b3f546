// SPDX-License-Identifier: GPL-2.0-or-later
// The indexes' room on disk, and the work in parts of a volume that needs more.
#include "pass/budget.hpp"

#include <numeric>

#include "disk/slots.hpp"
#include "fixture.hpp"

namespace dedup::pass {
namespace {

constexpr uint64_t kMiB = 1 << 20;
constexpr uint64_t kGiB = 1 << 30;

TEST(Budget, LeavesTheFilesystemRoomHoweverMuchTheIndexesHaveTaken) {
  EXPECT_EQ(index_budget(kAutoSpace, {100 * kGiB, 90 * kGiB}, 0), 25 * kGiB);
  for (const uint64_t held : {0 * kGiB, 3 * kGiB, 10 * kGiB}) {
    const FilesystemSpace space{100 * kGiB, 10 * kGiB - held};
    EXPECT_EQ(index_budget(kAutoSpace, space, held), 5 * kGiB);
    EXPECT_EQ(index_budget(8 * kGiB, space, held), 8 * kGiB);
    EXPECT_EQ(index_budget(50 * kGiB, space, held), 9 * kGiB);
  }
  EXPECT_EQ(index_budget(kAutoSpace, {}, 0), kGiB);
}

TEST(Budget, VolumesThatEachKeepToTheirShareKeepToTheWhole) {
  EXPECT_EQ(fair_share(900, {}), 900);
  EXPECT_EQ(fair_share(900, {800, 100}), 400);
  EXPECT_EQ(fair_share(900, {800, 700}), 300);
  for (unsigned seed = 1; seed <= 200; ++seed) {
    std::mt19937_64 random(seed);
    std::vector<uint64_t> wants(1 + random() % 8);
    for (uint64_t& want : wants) want = random() % 1000 >> random() % 6;
    std::vector<uint64_t> sizes(wants.size());
    for (size_t turn = 0; turn < 20 * wants.size(); ++turn) {
      const size_t own = turn % wants.size();
      std::vector<uint64_t> others = sizes;
      others.erase(others.begin() + static_cast<ptrdiff_t>(own));
      sizes[own] = std::min(wants[own], fair_share(1000, others));
      ASSERT_GE(sizes[own], std::min(wants[own], 1000 / wants.size())) << "seed " << seed;
    }
    ASSERT_LE(std::reduce(sizes.begin(), sizes.end()), 1000) << "seed " << seed;
  }
}

TEST(Budget, ACatalogStopsShortOfAFullFilesystem) {
  EXPECT_TRUE(has_room_for_catalog({100 * kGiB, 3 * kGiB}, 50 * kGiB));
  EXPECT_FALSE(has_room_for_catalog({100 * kGiB, 2 * kGiB}, 50 * kGiB));
  EXPECT_TRUE(has_room_for_catalog({100 * kMiB, 6 * kMiB}, kMiB));
  EXPECT_FALSE(has_room_for_catalog({100 * kMiB, 4 * kMiB}, 0));
}

class Parts : public PassTest {
 protected:
  static constexpr uint64_t kFirstSparse = 8;
  static constexpr uint64_t kSparseRegions = 130;

  Parts() { config.index_space = kMiB; }

  // A quarter repeats what lies anywhere before it.
  void write_dense(uint64_t regions) {
    volume.size = (regions + 1) * R;
    std::mt19937_64 random(1);
    for (uint64_t at = 0; at < regions * R; ++at)
      volume.write(at, 1000 + (at % 4 == 3 ? random() % at : at));
  }

  // Three parts, with few blocks: the regions' histories alone do not fit.
  void write_sparse() {
    volume.size = (kFirstSparse + kSparseRegions) * R;
    volume.unseen_blocks = 50000;
    for (uint64_t i = 0; i < kSparseRegions; ++i) volume.write((kFirstSparse + i) * R, 1 + i % 100);
  }

  fs::path other_volume(uint8_t number, uint64_t bytes) const {
    fs::path folder = root / uuid_text(Uuid{number});
    make_file(folder / "index/0123/000004.sst");
    fs::resize_file(folder / "index/0123/000004.sst", bytes);
    return folder;
  }
};

TEST_F(Parts, AreExactAndStayWithinTheBudget) {
  write_dense(120);
  uint64_t most = 0;
  on_step = [&] { most = std::max(most, index_bytes(directory)); };
  const PassReport report = run(Mode::kAll);
  EXPECT_GE(report.parts, 3);
  EXPECT_TRUE(report.left.empty());
  EXPECT_EQ(volume.used(), volume.distinct());
  // The other half is for compactions.
  EXPECT_GT(most, kMiB / 4);
  EXPECT_LE(most, kMiB / 2);
  EXPECT_THAT(notes, testing::ElementsAre(testing::HasSubstr("index_space")));

  for (uint64_t i = 0; i < R; ++i) volume.write(120 * R + i, 1000 + 100 * i);
  EXPECT_EQ(run(Mode::kAll).shared_blocks, R);
  EXPECT_EQ(run(Mode::kAll).examined_blocks, 0);
}

TEST_F(Parts, OneThatTurnsOutTooLargeIsHalved) {
  write_dense(80);
  // As on a cluster's member, whose borrowed blocks are not among those that it uses.
  volume.unseen_blocks = -uint64_t{25000};
  uint64_t most = 0;
  on_step = [&] { most = std::max(most, index_bytes(directory)); };
  EXPECT_EQ(run(Mode::kAll).parts, 2);
  EXPECT_EQ(volume.used(), volume.distinct());
  EXPECT_LE(most, kMiB / 2);
}

TEST_F(Parts, RepeatedPassesOverConstantDataDoNotMakeTheIndexGrow) {
  for (const uint64_t space : {kAutoSpace, kMiB}) {
    start_afresh();
    config.index_space = space;
    write_sparse();
    // The first that follows moves the log into a table.
    for (int pass = 0; pass < 3; ++pass) run(Mode::kAll);
    const uint64_t bytes = index_bytes(directory);
    const size_t files = files_under(directory).size();
    for (int pass = 0; pass < 12; ++pass) {
      run(Mode::kAll);
      EXPECT_LE(index_bytes(directory), bytes) << "pass " << pass;
      EXPECT_LE(files_under(directory).size(), files) << "pass " << pass;
    }
    // After a crash everything is examined again.
    for (int pass = 0; pass < 12; ++pass) {
      volume.crash();
      EXPECT_GE(run(Mode::kAll).examined_blocks, kSparseRegions);
    }
    EXPECT_LE(index_bytes(directory), bytes + (32 << 10));
  }
}

TEST_F(Parts, GoOnWhereTheyWereInterrupted) {
  write_sparse();
  run(Mode::kAll);
  volume.write_run(0, 1, 100);
  int passes = 1;
  for (; passes < 100; ++passes) {
    steps_allowed = 50;
    try {
      run(Mode::kAll);
      break;
    } catch (const Interrupted&) {
      EXPECT_FALSE(load_summary(directory).backlog.empty());
    }
  }
  EXPECT_THAT(passes, testing::AllOf(testing::Gt(5), testing::Lt(12)));
  EXPECT_EQ(volume.used(), 100);
}

TEST_F(Parts, TheDaemonLetsWorkGatherAndOldDataStaysWhereItIs) {
  write_sparse();
  run_after(kSettled);
  volume.write(0, 1);
  volume.now += kSettled;
  EXPECT_EQ(run(Mode::kRoutine).left.due_regions, 1);
  volume.now += kDay;
  EXPECT_EQ(run(Mode::kRoutine).shared_blocks, 1);
  for (uint64_t i = 0; i < 10; ++i) volume.write((kFirstSparse + i) * R + 1, 50);
  volume.now += kSettled;
  EXPECT_EQ(run(Mode::kRoutine).shared_blocks, 10);
}

TEST_F(Parts, WhatALapLeavesOutIsNotForgotten) {
  write_sparse();
  volume.write_run(0, 5000, R);
  run(Mode::kAll);
  // Region 0 is done with, but will not have settled by the next lap.
  volume.write_run(R, 5000, R);
  volume.now += kSettled;
  RegionTable table(directory, true);
  Region region = table.get(0);
  region.written_at = volume.now;
  table.put(0, region);
  EXPECT_EQ(run().left.unsettled_regions, 1);
  EXPECT_EQ(run_after(kSettled).shared_blocks, R);
}

TEST_F(Parts, HotSequentialDataKeepsItsDuplicatesUntilItCools) {
  write_sparse();
  write_scattered_duplicates();
  for (const uint64_t region : {0, 1}) volume.read(region, 600, 0);
  run_after(kSettled);
  volume.write(R, 9999);
  const PassReport hot = run_after(kSettled);
  EXPECT_EQ(hot.parts, 3);
  EXPECT_EQ(hot.left.declined_blocks, R / 8);
  EXPECT_EQ(run_after(kDay).shared_blocks, R / 8);
}

TEST_F(Parts, EndWhenThereIsRoomAgain) {
  write_sparse();
  EXPECT_EQ(run(Mode::kAll).parts, 3);
  config.index_space = 64 * kMiB;
  volume.write(0, 1);
  EXPECT_EQ(run(Mode::kAll).parts, 0);
  volume.write(R, 2);
  EXPECT_EQ(run(Mode::kAll).examined_blocks, 1);
  EXPECT_EQ(volume.used(), 100);
}

TEST_F(Parts, AnIndexThatIsFullOfOldContentIsRebuiltWhole) {
  for (uint64_t round = 1; round <= 16; ++round) {
    volume.write_run(0, round << 16, 4 * R);
    volume.write(4 * R, round << 16);
    EXPECT_EQ(run(Mode::kAll).parts, 0);
    EXPECT_EQ(volume.used(), 4 * R);
    EXPECT_LE(index_bytes(directory), kMiB / 2);
  }
}

TEST_F(Parts, AnIdleIndexGivesWayWhenItsRoomShrinks) {
  config.index_space = kAutoSpace;
  write_sparse();
  run(Mode::kAll);
  config.index_space = kMiB;
  run(Mode::kRoutine);
  EXPECT_EQ(index_bytes(directory), 0);
  volume.write(0, 1);
  EXPECT_EQ(run(Mode::kAll).used_after, volume.unseen_blocks + 100);
}

TEST_F(Parts, OnlyAnUnusedIndexAboveItsShareIsErasedForAnother) {
  const fs::path small = other_volume(1, 5 * kMiB);
  const fs::path stopped = other_volume(2, 40 * kMiB);
  const fs::path in_use = other_volume(3, 40 * kMiB);
  make_file(root / "other/index/page");
  Lock lock(in_use);
  ASSERT_TRUE(lock.try_take(Lock::kOwner));
  EXPECT_NEAR(claim_index_room(directory, 200 * kMiB), (90 - 5) * kMiB / 3.0, 100);
  EXPECT_EQ(index_bytes(stopped), 40 * kMiB);
  EXPECT_NEAR(claim_index_room(directory, 100 * kMiB), (45 - 5) * kMiB / 3.0, 100);
  EXPECT_EQ(index_bytes(small), 5 * kMiB);
  EXPECT_EQ(index_bytes(stopped), 0);
  EXPECT_EQ(index_bytes(in_use), 40 * kMiB);
  EXPECT_TRUE(fs::exists(root / "other/index/page"));
}

TEST_F(Parts, AreExactAfterAnyHistory) {
  most_steps = 500;
  for (const int seed : seeds_or(2)) {
    std::mt19937_64 random(seed);
    start_afresh();
    write_sparse();
    for (int round = 0; round < 3; ++round) {
      for (int i = 0; i < 20; ++i) {
        config.index_space = random() % 8 == 0 ? kAutoSpace : kMiB;
        do_something(random);
      }
      ASSERT_TRUE(run(Mode::kAll).left.empty()) << "seed " << seed;
      ASSERT_EQ(volume.used(), volume.distinct()) << "seed " << seed;
    }
  }
}

}  // namespace
}  // namespace dedup::pass
