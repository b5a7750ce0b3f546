// SPDX-License-Identifier: GPL-2.0-or-later
#include "fixture.hpp"
#include "pack/sample.hpp"

namespace dedup::pass {
namespace {

constexpr uint64_t kNoise = FakeVolume::kNoise;
// What a region of distinct content that compresses is packed into.
constexpr uint64_t kPacked = R / 32 * 9;

class PackTest : public PassTest {
 protected:
  PackTest() { volume.compression = true; }

  void start_compressed() {
    start_afresh();
    volume.compression = true;
  }

  // Of the first regions, each `shift` blocks further from a region's start than the one before.
  void make_clones(uint64_t regions, uint64_t clones, uint64_t shift = 0) {
    volume.size = (clones + 2) * (regions + 1) * R;
    for (uint64_t clone = 1; clone <= clones; ++clone) {
      const uint64_t to = clone * ((regions + 1) * R + shift);
      for (uint64_t i = 0; i < regions * R; ++i) volume.clone(i, to + i);
    }
  }

  std::map<std::string, int> messages_of(const std::function<void()>& work) {
    std::map<std::string, int> counts;
    volume.before_message = [&](const std::string& verb) { ++counts[verb]; };
    work();
    volume.before_message = [](const std::string&) {};
    return counts;
  }

  // Unlike an interruption, that can come between any two messages. Returns whether it came.
  bool kill_at(int message, Mode mode) {
    struct Killed {};
    bool was_killed = false;
    volume.before_message = [&](const std::string&) {
      if (message-- == 0) throw Killed();
    };
    try {
      run(mode);
    } catch (const Killed&) {
      was_killed = true;
    }
    volume.before_message = [](const std::string&) {};
    return was_killed;
  }
};

TEST_F(PackTest, PacksWhatHasSettledAndIsNotHot) {
  volume.write_run(0, 1000, 3 * R);
  EXPECT_EQ(run().packs.packed, 0);
  volume.read(1, 600, 0);
  volume.read(2, 0, 600);
  const PassReport report = run_after(kSettled);
  EXPECT_EQ(report.used_after, 2 * R + kPacked);
  EXPECT_EQ(report.spared_regions, 2);
  EXPECT_EQ(run(Mode::kAll).used_after, 3 * kPacked);
}

TEST_F(PackTest, PacksOldDataOnceItIsTurnedOnAndNothingOnceItIsOff) {
  volume.compression = false;
  volume.write_run(0, 1000, R);
  EXPECT_EQ(run(Mode::kAll).used_after, R);
  volume.compression = true;
  volume.now += kSettled;
  EXPECT_EQ(run(Mode::kRoutine).used_after, kPacked);
  volume.compression = false;
  volume.write_run(R, 2000, R);
  EXPECT_EQ(run(Mode::kAll).used_after, kPacked + R);
}

TEST_F(PackTest, PacksClonesOnceWithTwoWalks) {
  volume.write_run(0, 1000, 2 * R);
  make_clones(2, 20, 7);
  volume.compression = false;
  run(Mode::kAll);
  volume.compression = true;
  // One listing is the pass's own.
  EXPECT_EQ(messages_of([&] { run_after(kSettled); })["changed"], 3);
  EXPECT_EQ(volume.used(), 2 * kPacked);
  EXPECT_EQ(volume.read_for_packs, 2 * R);
}

TEST_F(PackTest, TakesSeveralRoundsIfMemoryIsShort) {
  config.memory = 4096;
  volume.write_run(0, 1000, 4 * R);
  make_clones(4, 2);
  EXPECT_GT(messages_of([&] { run(Mode::kAll); })["changed"], 4);
  EXPECT_EQ(volume.used(), 4 * kPacked);
}

TEST_F(PackTest, AnIdlePassLooksAtNothing) {
  volume.write_run(0, 1000, R);
  volume.write_run(R, kNoise, R);
  make_clones(2, 2, 7);
  volume.read(3, 600, 0);
  run_after(kSettled);
  run();
  for (const Mode mode : {Mode::kRoutine, Mode::kAsked}) {
    auto sent = messages_of([&] { run(mode); });
    EXPECT_EQ(sent["map"] + sent["fingerprints"] + sent["pack"], 0);
  }
}

TEST_F(PackTest, LeavesASharedBlockThatAHotSharerWouldKeepUntilThatCoolsOrGoes) {
  for (const bool cools : {false, true}) {
    start_compressed();
    volume.write_run(0, 1000, R);
    for (uint64_t i = 0; i < R / 2; ++i) volume.clone(i, R + i);
    volume.read(1, 600, 0);
    EXPECT_EQ(run_after(kSettled).used_after, R / 2 + kPacked / 2);
    for (uint64_t i = 0; !cools && i < R / 2; ++i) volume.write(R + i, 0);
    volume.now += cools ? kDay : 1;
    EXPECT_EQ(run(Mode::kRoutine).used_after, kPacked);
  }
}

TEST_F(PackTest, AKillAtAnyMomentLosesNeitherSpaceNorSharing) {
  for (const Mode mode : {Mode::kAsked, Mode::kUnpack}) {
    bool was_killed = true;
    for (int message = 0; was_killed; message += 3) {
      start_compressed();
      volume.cold_days = 14;
      volume.write_run(0, 1000, 64);
      for (uint64_t i = 0; i < 64; ++i) volume.clone(i, R + 2 * i);
      volume.now += kSettled;
      if (mode == Mode::kUnpack) run();
      volume.compression = mode != Mode::kUnpack;
      was_killed = kill_at(message, mode);
      ASSERT_EQ(run(mode).used_after, mode == Mode::kUnpack ? 64 : 18) << "at " << message;
      volume.write_run(2 * R, 1000, 64);
      run(Mode::kAll);
      ASSERT_EQ(volume.addresses(), 64) << "at " << message;
    }
  }
}

// The first clone keeps the new packs alive, and the second would follow to the new copy.
TEST_F(PackTest, WritingTheSameAgainAtAnyMomentLosesNoSharing) {
  for (const bool kills : {false, true}) {
    bool has_come = true;
    for (int message = 0; has_come; message += 2) {
      start_compressed();
      volume.write_run(0, 1000, 32);
      for (uint64_t i = 0; i < 64; ++i) volume.clone(i % 32, i < 32 ? 64 + i : R + i);
      volume.now += kSettled;
      int left = message;
      const auto write = [&] { volume.write_run(0, 1000, 32); };
      if (kills) {
        has_come = kill_at(message, Mode::kAsked);
        write();
      } else {
        volume.before_message = [&](const std::string&) {
          if (left-- == 0) write();
        };
        run();
        volume.before_message = [](const std::string&) {};
        has_come = left < 0;
      }
      run(Mode::kAll);
      ASSERT_EQ(volume.addresses(), 32) << (kills ? "after a kill at " : "at ") << message;
    }
  }
}

TEST_F(PackTest, AFullVolumeMakesRoomEvenIfAllIsShared) {
  for (const uint64_t clones : {0, 3}) {
    start_compressed();
    volume.write_run(0, 1000, 4 * R);
    make_clones(4, clones, 7);
    volume.total = volume.used();
    const PassReport report = run(Mode::kRoutine);
    EXPECT_EQ(report.used_after, 4 * kPacked);
    EXPECT_FALSE(report.packs.no_room);
  }
}

TEST_F(PackTest, ReadsWhatDoesNotCompressOnce) {
  volume.write_run(0, kNoise, R / 2);
  volume.write_run(R / 2, 1000, R / 2);
  make_clones(1, 2, 7);
  EXPECT_EQ(run_after(kSettled).used_after, R / 2 + kPacked / 2);
  EXPECT_EQ(volume.read_for_packs, R);
  volume.crash();
  run();
  volume.write(R - 1, 0);
  run_after(kSettled);
  EXPECT_EQ(volume.read_for_packs, R);
}

TEST_F(PackTest, PacksWhatReplacesDataThatDidNotCompress) {
  volume.write_run(0, kNoise, R);
  run(Mode::kAll);
  volume.write_run(64, 1000, 64);
  EXPECT_EQ(run(Mode::kAll).used_after, R - 64 + 18);
  EXPECT_EQ(volume.read_for_packs, R + 64);
}

TEST_F(PackTest, SharesLaterCopiesWithPackedBlocksAlsoInRuns) {
  for (const uint64_t cold_days : {0, 14}) {
    start_compressed();
    volume.cold_days = cold_days;
    volume.write_run(0, 1000, R);
    run_after(kSettled);
    volume.write_run(R + 64, 1005, 256);
    const PassReport report = run_after(kSettled);
    EXPECT_EQ(report.shared_blocks, 256);
    EXPECT_EQ(report.used_after, kPacked);
  }
}

TEST_F(PackTest, DefragmentationUnpacksNothing) {
  volume.write_run(0, 1000, R);
  run_after(kSettled);
  for (uint64_t i = 0; i < 40; ++i) volume.write(100 + (i * 7) % 40, 5000 + i);
  volume.read(0, 2000, 0);
  run_after(kSettled);
  run_after(kSettled * 5);
  EXPECT_EQ(volume.packed_among(0, R), R - 40);
  EXPECT_EQ(volume.seeks(100, 40), 0);
}

TEST_F(PackTest, GivesBackTheSpaceOfDeadPlaces) {
  for (const int seed : seeds_or(4)) {
    std::mt19937_64 random(seed);
    start_compressed();
    volume.write_run(0, 1000, 4 * R);
    const uint64_t clones = seed % 2;
    make_clones(4, clones, 7);
    run_after(kSettled);
    uint64_t kept = 0;
    for (uint64_t i = 0; i < 4 * R; ++i) {
      // With a clone, the first copy goes altogether, and later.
      const bool stays = random() % 10 == 0;
      kept += stays ? 1 : 0;
      if (!stays) volume.write(clones * (5 * R + 7) + i, 0);
    }
    run_after(kSettled);
    for (uint64_t i = 0; i < clones * 4 * R; ++i) volume.write(i, 0);
    volume.now += kSettled;
    EXPECT_LE(run(Mode::kRoutine).used_after, kept * 9 / 32 + 8) << "seed " << seed;
  }
}

TEST_F(PackTest, DissolvesPacksThatNoLongerGainEvenIfItIsOff) {
  volume.write_run(0, 1000, 64);
  run(Mode::kAll);
  volume.compression = false;
  for (uint64_t i = 2; i < 48; ++i) volume.write(i, 0);
  EXPECT_EQ(run_after(kSettled).used_after, 2 + 9);
}

TEST_F(PackTest, UnpacksWhatIsHotAtRandomWithItsSharersAndLeavesItSo) {
  volume.write_run(0, 1000, 2 * R);
  make_clones(2, 1, 7);
  run_after(kSettled);
  volume.read(0, 0, 600);
  volume.read(1, 600, 0);
  EXPECT_EQ(run(Mode::kRoutine).used_after, R + kPacked);
  EXPECT_EQ(run_after(kSettled).packs.copied(), 0);
  EXPECT_EQ(volume.packed_among(0, 2 * R), R);
  EXPECT_EQ(run_after(kDay).used_after, 2 * kPacked);
}

TEST_F(PackTest, UnpacksNothingHotIfSpaceWouldBecomeLow) {
  volume.write_run(0, 1000, R);
  run_after(kSettled);
  volume.total = R + 50;
  volume.read(0, 0, 600);
  EXPECT_EQ(run().used_after, kPacked);
}

TEST_F(PackTest, UnpacksAllOrSaysWhyNot) {
  volume.write_run(0, 1000, 4 * R);
  make_clones(4, 2, 7);
  run(Mode::kAll);
  const auto refusal = [&](const char* part) {
    EXPECT_THAT([&] { run(Mode::kUnpack); },
                testing::ThrowsMessage<Error>(testing::HasSubstr(part)));
  };
  refusal("compression=off");
  volume.compression = false;
  volume.total = 3 * R;
  refusal("Nothing was unpacked");
  EXPECT_EQ(volume.used(), 4 * kPacked);
  volume.total = 5 * R;
  volume.bad = {5, 5 * R + 12, 10 * R + 19};
  refusal("dedupctl verify");
  EXPECT_TRUE(volume.packs_feature);
  volume.bad = {};
  EXPECT_EQ(run(Mode::kUnpack).used_after, 4 * R);
  EXPECT_FALSE(volume.packs_feature);
}

TEST_F(PackTest, SuggestsCompressionFromOneSmallSample) {
  for (const uint64_t content : {uint64_t{1000}, kNoise}) {
    start_afresh();
    volume.write_run(0, content, 8 * R);
    run(Mode::kAll);
    volume.write(0, 7);
    run(Mode::kAll);
    EXPECT_EQ(volume.read_for_packs, 8 * R / 16);
    EXPECT_EQ(volume.used(), 8 * R);
    EXPECT_EQ(suggested_saving(load_pack_summary(directory), 10000), content == kNoise ? 0 : 7100);
  }
}

TEST(PackState, ARegionOfRelease01IsStillToBePacked) {
  std::array<uint8_t, 36> stored{};
  stored[32] = 1;
  stored[35] = static_cast<uint8_t>(Exchange::kDue);
  EXPECT_EQ(std::bit_cast<Region>(stored), (Region{.known = 1, .exchange = Exchange::kDue}));
}

TEST_F(PackTest, StaysExactAndPacksAllAfterAnyHistory) {
  most_steps = 30;
  for (const int seed : seeds_or(6)) {
    std::mt19937_64 random(seed);
    start_compressed();
    for (int round = 0; round < 3; ++round) {
      for (int i = 0; i < 30; ++i) do_something(random);
      const uint64_t before = volume.used();
      ASSERT_LE(run(Mode::kAll).used_after, before) << "seed " << seed;
      ASSERT_EQ(volume.addresses(), volume.distinct()) << "seed " << seed;
      ASSERT_LE(volume.used(), volume.distinct() / 2 + 8) << "seed " << seed;
    }
    volume.compression = false;
    ASSERT_EQ(run(Mode::kUnpack).used_after, volume.distinct()) << "seed " << seed;
  }
}

}  // namespace
}  // namespace dedup::pass
