// SPDX-License-Identifier: GPL-2.0-or-later
// The scrub against a model of the module's messages, and what dedupd keeps and shows of its work.
#include "pass/scrub.hpp"

#include <fmt/format.h>
#include <gmock/gmock.h>

#include <fstream>
#include <set>
#include <sstream>

#include "mend/live.hpp"
#include "pass/beacon.hpp"
#include "pass/config.hpp"
#include "sparse_device.hpp"

namespace dedup::pass {
namespace {

namespace fs = std::filesystem;
using testing::ElementsAre;
using testing::HasSubstr;

// Every reply is as short as the protocol allows, so that each cursor is used.
struct ScrubbedVolume {
  static constexpr uint64_t kBlocks = 64;
  static constexpr uint64_t kStep = 8;
  static constexpr uint64_t kLost = ~0ULL;

  bool is_used(uint64_t block) const {
    return std::ranges::any_of(
        map, [&](const auto& entry) { return dd_home_block(entry.second) == block; });
  }

  std::string scrub(uint64_t first, uint64_t count) {
    if (recounting) throw SystemError(EBUSY, "scrub");
    ScrubProgress sums;
    std::string reply;
    const uint64_t end = first + std::min(count, kStep);
    for (uint64_t block = first; block < end; ++block) {
      if (!is_used(block)) continue;
      ++reads;
      ++(unhashed.contains(block) ? sums.unchecked : sums.checked);
      if (!bad.contains(block)) continue;
      reply += fmt::format("{} differs\n", block);
      if (record.size() < room) record.insert(block);
      if (!record.contains(block)) ++sums.unrecorded;
    }
    return reply + fmt::format("blocks {} {} {}\nnext {}\n", sums.checked, sums.unchecked,
                               sums.unrecorded, end);
  }

  // The right content of a stored block is all one byte, the lowest of its address.
  void mend(uint64_t logical, uint64_t stored, const std::string& message) {
    if (map.at(logical) != stored) throw SystemError(ESTALE, "mend");
    if (refusals.contains(stored)) throw SystemError(refusals.at(stored), "mend");
    if (!message.ends_with(fmt::format("{:02x}", stored & 0xff))) throw SystemError(EILSEQ, "mend");
    if (dd_is_packed(stored)) {
      map[logical] = kBlocks - 1;
    } else if (!failing.contains(stored)) {
      bad.erase(stored);
    }
  }

  std::string answer(const std::string& message) {
    std::string verb;
    uint64_t first = 0;
    uint64_t count = 0;
    std::istringstream(message) >> verb >> first >> count;
    before_message(message);
    if (verb == "uuid") return "ab\n";
    if (verb == "sizes") return fmt::format("1000 {} 0\n", kBlocks);
    if (verb == "scrub") return scrub(first, count);
    if (verb == "mend") mend(first, count, message);
    if (verb == "verify") {
      const bool is_bad = bad.contains(dd_home_block(map.at(first)));
      return (is_bad ? fmt::format("{} {} differs\n", first, map.at(first)) : "") +
             fmt::format("next {}\n", first + 1);
    }
    if (verb == "stats") {
      return "logical_blocks 1000\nbad_blocks 0\nbad_blocks_overflowed false\nlost_blocks 0\n"
             "verified_at 0\nverified_blocks 0\nunverified_blocks 0\n";
    }
    if (verb == "damage") {
      const auto at = record.lower_bound(first);
      return at == record.end() ? "next 0\n" : fmt::format("{} 1 differs\nnext {}\n", *at, *at + 1);
    }
    if (verb == "map") {
      const auto at = map.lower_bound(first);
      if (at == map.end() || at->first >= first + count)
        return fmt::format("next {}\n", first + count);
      return fmt::format("{} {} 1 1\nnext {}\n", at->first,
                         at->second == kLost ? "lost" : std::to_string(at->second), at->first + 1);
    }
    verdict = message;
    return "";
  }

  std::map<uint64_t, uint64_t> map;
  std::set<uint64_t> bad;
  std::set<uint64_t> unhashed;
  std::set<uint64_t> record;
  std::set<uint64_t> failing;
  std::map<uint64_t, int> refusals;
  size_t room = kBlocks;
  bool recounting = false;
  uint64_t reads = 0;
  std::string verdict;
  std::function<void(const std::string&)> before_message = [](const std::string&) {};
};

class ScrubTest : public testing::Test {
 protected:
  std::vector<Range> finish(Scrub& scrub) {
    while (!scrub.is_done()) scrub.step();
    scrub.finish(list, [] {});
    std::vector<Range> ranges;
    list.for_each([&](const Range& range) { ranges.push_back(range); });
    return ranges;
  }

  static Range mismatch(uint64_t first, uint64_t blocks = 1) {
    return {LogicalBlock(first), blocks, Trouble::kMismatch};
  }

  ScrubbedVolume volume;
  const Primitives primitives{"v", [this](const std::string& text) { return volume.answer(text); }};
  RangeList list;
};

TEST_F(ScrubTest, ReadsASharedBlockOnceAndNamesAllItsSharersAndWhatIsLost) {
  for (uint64_t logical = 0; logical < 500; ++logical) volume.map[logical] = 3;
  volume.map.insert({{600, 19}, {601, 20}, {602, 21}, {700, 3}, {800, ScrubbedVolume::kLost}});
  volume.bad = {3, 20};
  volume.unhashed = {21};
  Scrub scrub(primitives);
  EXPECT_THAT(finish(scrub), ElementsAre(mismatch(0, 500), mismatch(601), mismatch(700),
                                         Range{LogicalBlock(800), 1, Trouble::kLost}));
  EXPECT_EQ(volume.reads, 4);
  EXPECT_EQ(volume.verdict, "verified 3 1 0 1");
}

TEST_F(ScrubTest, NamesWhatTheRecordHasNoRoomForAndEachRangeOnce) {
  volume.map = {{0, 1}, {10, 2}, {20, 3}, {30, 40}, {40, ScrubbedVolume::kLost}};
  volume.bad = {1, 2, 3, 40};
  volume.room = 1;
  Scrub scrub(primitives);
  scrub.step();
  volume.bad.erase(3);
  scrub.name_ranges(list, [] {});
  EXPECT_THAT(finish(scrub), ElementsAre(mismatch(0), mismatch(10), mismatch(30),
                                         Range{LogicalBlock(40), 1, Trouble::kLost}));
  EXPECT_EQ(volume.verdict, "verified 4 0 3 1");
}

TEST_F(ScrubTest, DoesNotBlameNewDataInABlockThatWasBad) {
  volume.map = {{0, 1}, {10, 2}};
  volume.bad = {2};
  volume.before_message = [this](const std::string& message) {
    if (message.starts_with("map ")) volume.record.clear();
  };
  Scrub scrub(primitives);
  EXPECT_THAT(finish(scrub), ElementsAre());
}

TEST_F(ScrubTest, NamesAllThatPointsIntoABadPackAndNothingElse) {
  const uint64_t pack = dd_packed_address(10, 2, 0);
  volume.map = {{0, 9}, {1, pack + 3}, {2, pack + 4}, {3, dd_packed_address(12, 2, 0)}, {9, pack}};
  volume.bad = {10};
  for (const size_t room : {0, 1}) {
    volume.room = room;
    list = {};
    Scrub scrub(primitives);
    EXPECT_THAT(finish(scrub), ElementsAre(mismatch(1, 2), mismatch(9)));
  }
}

TEST_F(ScrubTest, MendingTriesEachSharersAddressAndBelievesOnlyWhatReadsBack) {
  const uint64_t packed = dd_packed_address(10, 2, 1);
  volume.map = {{0, 1},      {2, 1},      {4, packed},
                {6, packed}, {8, packed}, {10, 2},
                {12, 3},     {14, 4},     {16, ScrubbedVolume::kLost},
                {900, 5}};
  volume.bad = {1, 2, 3, 4, 5, 10};
  volume.failing = {3};
  volume.refusals = {{4, ENODATA}};
  SparseDevice backup("backup", 100);
  for (const uint64_t logical : {2, 6, 12, 14}) {
    backup.content[logical].fill(static_cast<std::byte>(volume.map[logical]));
  }
  Scrub scrub(primitives);
  finish(scrub);
  const BackupReport report = mend_from_backup(primitives, {.ranges = std::move(list)}, backup);
  std::vector<Cure> cures;
  report.ranges.for_each([&](const Range& range) { cures.push_back(range.cure); });
  const Cure mended = Cure::kMended;
  EXPECT_THAT(cures, ElementsAre(mended, mended, mended, mended, mended, Cure::kBackupDiffers,
                                 Cure::kWriteFailed, Cure::kNoFingerprint, Cure::kNoFingerprint,
                                 Cure::kNotInBackup));
  EXPECT_EQ(report.mended_blocks, 5);
  EXPECT_FALSE(volume.is_used(10));
}

TEST_F(ScrubTest, WaitsOutARecount) {
  volume.recounting = true;
  Scrub scrub(primitives);
  EXPECT_FALSE(scrub.step());
  EXPECT_EQ(scrub.progress().position, 0);
}

class FolderTest : public ScrubTest {
 protected:
  FolderTest() {
    fs::create_directories(folder);
    setenv("DEDUP_STATE_DIR", folder.c_str(), 1);
  }

  ~FolderTest() override {
    unsetenv("DEDUP_STATE_DIR");
    fs::remove_all(folder);
  }

  const fs::path folder = fs::path(testing::TempDir()) / fmt::format("scrub-test-{}", getpid());
};

TEST_F(FolderTest, AResumedScrubKeepsItsSums) {
  volume.map = {{0, 1}, {1, 2}, {2, 3}, {3, 50}};
  volume.bad = {1};
  volume.unhashed = {2};
  volume.room = 0;
  Scrub first(primitives);
  first.step();
  save_scrub_progress(folder, first.progress());
  Scrub second(primitives, load_scrub_progress(folder));
  finish(second);
  EXPECT_EQ(volume.reads, 4);
  EXPECT_EQ(volume.verdict, "verified 3 1 1 0");
}

TEST_F(FolderTest, AnOldSummaryLoadsAndItsBadBlocksAreSuspectedUntilAScrub) {
  // The last five are the scrub's: counts from, logical position, bad so far, last at, last bad.
  const std::array<uint64_t, 17> words{1, 2, 3, 0, 0, 0, 0, 0, 0, 0, 77, 0, 50, 4000, 0, 50, 2};
  const uint32_t checksum = ~dd_crc32c(1, words.data(), sizeof words);
  std::ofstream(folder / "summary")
      .write(reinterpret_cast<const char*>(words.data()), sizeof words)
      .write(reinterpret_cast<const char*>(&checksum), sizeof checksum);
  const Summary summary = load_summary(folder);
  EXPECT_EQ(summary.last_pass_at, 77);
  EXPECT_EQ(load_scrub_progress(folder).position, 0);
  EXPECT_TRUE(summary.suspects_damage({}));
  EXPECT_FALSE(summary.suspects_damage({.verified_at = 60}));
}

TEST_F(FolderTest, TheBeaconGivesTheCauseWithOrWithoutRoomToWriteIt) {
  std::optional<Beacon> beacon(std::in_place, "v");
  EXPECT_EQ(Beacon::read_obstacle("v"), "");
  beacon->set_obstacle("v: etcd is away");
  EXPECT_EQ(Beacon::read_obstacle("v"), "etcd is away");
  EXPECT_EQ(Beacon::read_obstacle("other"), "");
  beacon->set_obstacle(SystemError(EROFS, "summary").what());
  fs::remove(folder / "v.obstacle");
  EXPECT_EQ(Beacon::read_obstacle("v"), folder.string() + ": Read-only file system");
  beacon->set_obstacle("");
  EXPECT_EQ(Beacon::read_obstacle("v"), "");
  EXPECT_THAT(
      Beacon::read_obstacle("v", std::chrono::steady_clock::now() + Beacon::kLongestSilence),
      HasSubstr("stuck for 15 minutes"));
  beacon->set_obstacle("v: etcd is away");
  beacon.reset();
  EXPECT_EQ(Beacon::read_obstacle("v"), "");
}

TEST(DaemonConfiguration, TakesSizesAsPeopleTypeThem) {
  const Config config = parse_config("rate = 50MB\nmemory = 1.5 GiB\nscrub_rate = 0\n", "f");
  EXPECT_EQ(config, (Config{.rate = 50 << 20, .memory = 3 << 29, .scrub_rate = 0}));
}

}  // namespace
}  // namespace dedup::pass
