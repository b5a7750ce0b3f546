// SPDX-License-Identifier: GPL-2.0-or-later
#include "fixture.hpp"

namespace dedup::pass {
namespace {

TEST_F(PassTest, LeavesWrittenDataUntilItHasSettled) {
  write_scattered_duplicates();
  const PassReport early = run_after(299);
  EXPECT_EQ(early.examined_blocks, 0);
  EXPECT_EQ(early.left.unsettled_regions, 2);
  const PassReport late = run_after(1);
  EXPECT_EQ(late.shared_blocks, R / 8);
  EXPECT_TRUE(late.left.empty());
}

TEST_F(PassTest, ReadsOnlyWhatChanged) {
  volume.write_run(0, 1000, 3 * R);
  EXPECT_EQ(run(Mode::kAll).examined_blocks, 3 * R);
  EXPECT_EQ(run(Mode::kAll).examined_blocks, 0);
  volume.write(5 * R, 1000);
  const PassReport report = run(Mode::kAll);
  EXPECT_EQ(report.examined_blocks, 1);
  EXPECT_EQ(report.shared_blocks, 1);
}

TEST_F(PassTest, MissesNothingWheneverTheVolumeGrows) {
  for (int moment = 0, messages = 1; moment < messages; ++moment) {
    start_afresh();
    volume.size = R + 8;
    volume.write(R, 7);
    messages = 0;
    volume.before_message = [&](const std::string&) {
      if (messages++ != moment) return;
      volume.size = 4 * R;
      for (const uint64_t logical : {R + 8, 3 * R}) volume.write(logical, 7);
    };
    run(Mode::kAll);
    volume.before_message = [](const std::string&) {};
    ASSERT_EQ(run(Mode::kAll).used_after, 1) << "at message " << moment;
  }
}

TEST_F(PassTest, AHugeHoleCostsLittleAndIsForgotten) {
  constexpr uint64_t kLast = (1 << 24) - 1;
  volume.size = (kLast + 1) * R;
  for (const uint64_t region : {0UL, 1000UL, 2000UL, kLast}) volume.write(region * R, 7 + region);
  run(Mode::kAll);
  for (const uint64_t region : {0UL, kLast}) volume.write(region * R, 0);
  volume.write(2000 * R, 1007);
  int messages = 0;
  volume.before_message = [&](const std::string&) { ASSERT_LT(++messages, 60); };
  const PassReport report = run(Mode::kAll);
  EXPECT_EQ(report.examined_blocks, 1);
  EXPECT_EQ(report.used_after, 1);

  std::vector<uint64_t> remembered;
  RegionTable(directory, false).for_each(kLast + 1, [&](uint64_t number, const Region&) {
    remembered.push_back(number);
  });
  EXPECT_THAT(remembered, testing::ElementsAre(1000, 2000));
  volume.before_message = [](const std::string&) {};
  EXPECT_EQ(run(Mode::kAll).examined_blocks, 0);
  const Index index(directory, memory, FingerprintKey::of(volume.primitives()));
  EXPECT_EQ(index.history(kLast)[0].tag, 0);
  EXPECT_NE(index.history(1000)[0].tag, 0);
}

TEST_F(PassTest, StoresNothingOfAPlainFingerprint) {
  constexpr uint64_t kContent = 0xd1c2b3a4;
  volume.write(0, kContent);
  volume.write(R, kContent);
  const std::vector<std::string> secrets{volume.secret, "none"};
  for (const auto& secret : secrets) {
    volume.secret = secret;
    EXPECT_EQ(run(Mode::kAll).used_after, 1);
    for (const fs::path& file : files_under(directory)) {
      std::ifstream stream(file);
      const std::string bytes(std::istreambuf_iterator<char>(stream), {});
      EXPECT_EQ(bytes.find("\xd1\xc2\xb3\xa4"), bytes.npos) << file;
      EXPECT_EQ(bytes.find("\xa4\xb3\xc2\xd1"), bytes.npos) << file;
    }
    BlockHistory plain;
    observe(plain, kContent, volume.now, 0);
    const Index index(directory, memory, FingerprintKey::of(volume.primitives()));
    EXPECT_NE(index.history(0)[0].tag, 0);
    if (secret == std::string(64, 'a')) {
      EXPECT_NE(index.history(0)[0].tag, plain.tag);
    }
  }
}

TEST_F(PassTest, RebuildsTheIndexUnderANewSecretAndKeepsNoOther) {
  volume.write_run(0, 1000, R);
  run(Mode::kAll);
  make_file(directory / "index/000004.sst");
  volume.secret = std::string(64, 'b');
  volume.write_run(R, 1000, R);
  volume.now += kSettled;
  EXPECT_EQ(run(Mode::kRoutine).shared_blocks, R);
  EXPECT_EQ(std::distance(fs::directory_iterator(directory / "index"), {}), 1);
  EXPECT_EQ(run(Mode::kAll).examined_blocks, 0);
}

TEST_F(PassTest, ErasesThePlainIndexesOfAllVolumesAndNothingElse) {
  const fs::path stopped = root / uuid_text(Uuid{1});
  const fs::path looping = root / uuid_text(Uuid{2});
  const std::vector<fs::path> kept{stopped / "cluster/index/0123/CURRENT",
                                   stopped / "index/0123/CURRENT", stopped / "paused",
                                   root / uuid_text(Uuid{3}), root / "other/index/page"};
  for (const fs::path& file : kept) make_file(file);
  for (const char* file : {"index/000004.sst", "index/000005.log", "cluster/index/000004.sst"})
    make_file(stopped / file);
  fs::create_symlink(looping, looping);
  std::vector<std::string> complaints;
  erase_plain_indexes(root, [&](const std::string& text) { complaints.push_back(text); });
  fs::remove(looping);
  EXPECT_EQ(files_under(root), kept);
  EXPECT_THAT(complaints, testing::Contains(testing::HasSubstr(looping.string())));
}

// From openssl enc -aes-256-ecb, since members of different versions must agree.
TEST(FingerprintKey, KeepsItsFunction) {
  const FingerprintKey key(Secret{1, 2, 3});
  std::array<uint64_t, 2> fingerprints{0, 0x07060504030201};
  key.apply(fingerprints);
  EXPECT_THAT(fingerprints, testing::ElementsAre(0xc4b8eca3ebe2f4, 0x47b07c596dd98c));
  EXPECT_EQ(key.id(), 0x65bc7a02f2916158);
}

TEST(Index, IsNotRebuiltAgainAndAgainForItsRegionsAlone) {
  constexpr uint64_t kMany = 1 << 24;
  EXPECT_FALSE(is_index_bloated(kMany + 1, 1, kMany));
  EXPECT_TRUE(is_index_bloated(4 * kMany, kMany, kMany / R));
}

TEST_F(PassTest, SharesOnlyWholeRunsOfHotSequentialDataUntilItCools) {
  volume.write_run(0, 1000, R);
  run_after(kSettled);
  for (uint64_t i = 0; i < R; ++i) volume.write(R + i, i < 100 ? 1007 + i : 2000 + i);
  volume.read(1, 600, 0);
  const PassReport hot = run_after(kSettled);
  EXPECT_EQ(hot.shared_blocks, kRunBlocks);
  EXPECT_EQ(hot.left.declined_blocks, 100 - kRunBlocks);
  EXPECT_EQ(run_after(60).examined_blocks, 0);
  EXPECT_EQ(run_after(kDay).shared_blocks, 100 - kRunBlocks);
}

TEST_F(PassTest, ColdDataSharesTheBlocksOfHotSequentialDataAndNotTheReverse) {
  write_scattered_duplicates();
  volume.read(1, 600, 0);
  EXPECT_EQ(run_after(kSettled).shared_blocks, R / 8);
  EXPECT_EQ(volume.seeks(R, R), 0);
}

TEST_F(PassTest, AHotCopySharesAHotOriginalThatKeptItsDuplicates) {
  volume.write_run(0, 1000, R);
  run_after(kSettled);
  for (uint64_t i = 0; i < 2 * R; ++i) volume.write(R + i, i % R + (i % 8 == 3 ? 1000 : 2000));
  for (const uint64_t region : {1, 2}) volume.read(region, 600, 0);
  EXPECT_EQ(run_after(kSettled).shared_blocks, R);
  EXPECT_EQ(volume.seeks(2 * R, R), 0);
}

TEST_F(PassTest, SharesHotDataBlockByBlockOnFlash) {
  volume.profile = "flash";
  write_scattered_duplicates();
  for (const uint64_t region : {0, 1}) volume.read(region, 600, 0);
  EXPECT_EQ(run_after(kSettled).shared_blocks, R / 8);
}

TEST_F(PassTest, LowSpaceOverridesTheRanks) {
  write_scattered_duplicates();
  volume.total = volume.used();
  EXPECT_EQ(run().shared_blocks, R / 8);
}

TEST_F(PassTest, RemembersBusyBlocks) {
  write_scattered_duplicates();
  volume.busy = {R + 3};
  EXPECT_EQ(run(Mode::kAll).left.busy_blocks, 1);
  volume.busy.clear();
  EXPECT_EQ(run(Mode::kAll).shared_blocks, 1);
}

TEST_F(PassTest, KeepsACanonicalThatWasRefusedOnlyBecauseOfAWrite) {
  volume.write(0, 7);
  run(Mode::kAll);
  volume.write(R, 7);
  volume.before_message = [&](const std::string& verb) {
    if (verb == "share") volume.write(R, 8);
  };
  run(Mode::kAll);
  volume.before_message = [](const std::string&) {};
  volume.write(R, 7);
  EXPECT_EQ(run(Mode::kAll).used_after, 1);
}

TEST_F(PassTest, KeepsContentsApartWhoseFingerprintsCollide) {
  for (uint64_t i = 0; i < 32; ++i)
    volume.write(i * 100, 7 + i % kMostCandidates * FakeVolume::kTwin);
  EXPECT_EQ(run(Mode::kAll).used_after, kMostCandidates);
}

TEST_F(PassTest, LeavesHotspotsUntilTheyRest) {
  EXPECT_EQ(copies_under_hotspot_load(), 50);
  EXPECT_EQ(run().left.resting_blocks, 50);
  EXPECT_EQ(run_after(kDay).shared_blocks, 50);
}

TEST_F(PassTest, SharesHotspotsIfToldTo) {
  config.hotspot_avoidance = false;
  EXPECT_EQ(copies_under_hotspot_load(), 19 * 50);
}

TEST_F(PassTest, DefragmentsOnceAndDoesNotUndoIt) {
  fragment_and_heat_region_1();
  EXPECT_EQ(run().moved_blocks, R);
  EXPECT_EQ(volume.seeks(R, R), 0);
  for (int day = 1; day < 7; ++day) {
    const PassReport report = run_after(kDay);
    EXPECT_EQ(report.shared_blocks + report.moved_blocks, 0) << "on day " << day;
  }
  EXPECT_EQ(run_after(kDay).shared_blocks, R / 8);
}

TEST_F(PassTest, WhatAMoveLeftBehindIsNeitherSharedAgainNorTakenForDuplicates) {
  // Region 0 keeps every fourth block of the first run of region 1, whose other runs are scattered.
  volume.write_run(R, 1000, kRunBlocks);
  for (uint64_t i = kRunBlocks; i < 4 * kRunBlocks; ++i)
    volume.write(R + 5 * kRunBlocks - 1 - i, 1000 + i);
  run_after(kSettled);
  for (uint64_t i = 0; i < kRunBlocks; i += 4) volume.write(i, 1000 + i);
  volume.read(1, 600, 0);
  EXPECT_EQ(run_after(kSettled).moved_blocks, DD_STEP_BLOCKS);
  EXPECT_EQ(run().left.declined_blocks, kRunBlocks / 4);
  EXPECT_EQ(volume.seeks(R, DD_STEP_BLOCKS), 0);
}

TEST_F(PassTest, DoesNotMoveAgainWhatLowSpaceHasShared) {
  fragment_and_heat_region_1();
  run();
  const uint64_t total = std::exchange(volume.total, volume.used());
  EXPECT_EQ(run().shared_blocks, R / 8);
  volume.total = total;
  EXPECT_EQ(run().moved_blocks, 0);
}

TEST_F(PassTest, DefragmentsOnlyWhenIdleAndWithRoom) {
  fragment_and_heat_region_1();
  EXPECT_EQ(run(Mode::kAll).moved_blocks, 0);
  idle = false;
  EXPECT_EQ(run().moved_blocks, 0);
  idle = true;
  volume.total = 1400;
  config.defragment_percent = 50;
  EXPECT_TRUE(run().no_room_to_move);
  volume.total = 4000;
  config.defragment_percent = 1;
  EXPECT_EQ(run().moved_blocks, DD_STEP_BLOCKS);
}

TEST_F(PassTest, NoticesThatAnyFileOfTheIndexWasCutShort) {
  for (size_t file = 0, files = 1; file < files; ++file) {
    for (const uint64_t fifths : {1, 2, 3, 4}) {
      start_afresh();
      for (const uint64_t region : {0, 1}) {
        volume.write(region * R, 7 + region);
        run(Mode::kAll);
      }
      const std::vector<fs::path> paths = files_under(directory / "index");
      files = paths.size();
      const fs::path& path = paths.at(file);
      if (fs::is_empty(path)) break;
      fs::resize_file(path, fs::file_size(path) * fifths / 5);
      volume.write_run(2 * R, 7, 2);
      ASSERT_EQ(run(Mode::kAll).used_after, 2) << fifths << "/5 of " << path.filename();
    }
  }
}

TEST_F(PassTest, IsExactAfterAnyHistory) {
  for (const int seed : seeds_or(8)) {
    std::mt19937_64 random(seed);
    start_afresh();
    for (int round = 0; round < 4; ++round) {
      for (int i = 0; i < 30; ++i) do_something(random);
      ASSERT_TRUE(run(Mode::kAll).left.empty()) << "seed " << seed;
      ASSERT_EQ(volume.used(), volume.distinct()) << "seed " << seed;
    }
  }
}

}  // namespace
}  // namespace dedup::pass
