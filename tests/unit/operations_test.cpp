// SPDX-License-Identifier: GPL-2.0-or-later
// What lies behind estimate, range list, resize, health, metrics and top.
#include <gmock/gmock.h>

#include <cstring>
#include <nlohmann/json.hpp>
#include <random>

#include "admin/resize.hpp"
#include "base/error.hpp"
#include "estimate/estimator.hpp"
#include "live/module.hpp"
#include "report/metrics.hpp"
#include "report/stats_report.hpp"
#include "report/top.hpp"
#include "statistics.hpp"

namespace dedup {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;

TEST(DistinctCounter, IsExactWhileTheHashesFitHoweverOftenTheyRepeat) {
  DistinctCounter counter(8192);
  for (int round = 0; round < 50; ++round) {
    std::mt19937_64 hashes(1);
    for (int i = 0; i < 512; ++i) counter.add(hashes());
  }
  EXPECT_EQ(counter.count(), 512);
  EXPECT_EQ(counter.margin(), 0);
}

TEST(DistinctCounter, StaysWithinItsMarginHoweverTheCopiesAreSpread) {
  constexpr int kDistinct = 60000;
  for (const int seed : {1, 2, 3}) {
    DistinctCounter counter(64 << 10);
    // Whole copies far apart, and for a few contents very many.
    for (int copy = 0; copy < seed; ++copy) {
      std::mt19937_64 hashes(seed);
      for (int i = 0; i < kDistinct; ++i) {
        const uint64_t hash = hashes();
        for (int repeat = i % 10000 == 0 ? 9000 : 1; repeat > 0; --repeat) counter.add(hash);
      }
    }
    const auto count = static_cast<double>(counter.count());
    EXPECT_GT(counter.margin(), 0);
    EXPECT_NEAR(count, kDistinct, kDistinct * counter.margin()) << "seed " << seed;
  }
}

TEST(Estimator, CountsOnlyTheMapPagesThatDataNeeds) {
  Estimator estimator;
  Block block{};
  estimator.add(block);
  block.back() = std::byte{1};
  estimator.add(block);
  estimator.add(block);
  estimator.add_zeros(DD_MAP_SLOTS * DD_MAP_SLOTS);
  estimator.add(block);
  const Estimate estimate = estimator.finish();
  EXPECT_EQ(estimate.data_blocks(), 3);
  EXPECT_EQ(estimate.distinct_blocks, 1);
  EXPECT_EQ(estimate.map_pages, DD_MAP_ROOT_LEVEL + 2);
  EXPECT_EQ(estimate.random_percent, 0);
}

TEST(Estimator, SuggestsMoreMemoryAndMetadataForMoreData) {
  EXPECT_EQ(Estimate{}.suggested_memory(), 64 << 20);
  EXPECT_EQ(Estimate{.distinct_blocks = 3ULL << 28}.suggested_memory(), 1 << 30);
  const Estimate scattered{.distinct_blocks = 1 << 28,
                           .map_shape = {.leaves = 1 << 19, .breaks = 300 << 19}};
  EXPECT_EQ(scattered.suggested_memory(), 2ULL << 30);
  EXPECT_EQ(scattered.auto_memory(1ULL << 40), 257 << 20);
  const Estimate shared{.distinct_blocks = 1, .map_pages = 1 << 20};
  const dd_geometry geometry{1, DD_MIN_DEVICE_BLOCKS, shared.metadata_device_blocks()};
  EXPECT_GE(dd_capacity(&geometry, DD_USE_TREE), shared.map_pages);
}

// A map in which runs share parts of runs. The range is its first half.
struct SharedMap {
  explicit SharedMap(unsigned seed) {
    std::mt19937 random(seed);
    while (physical.size() < 120) {
      const uint64_t first = random() % 100;
      for (uint64_t i = 0, run = 1 + random() % 9; i < run; ++i) physical.push_back(first + i);
    }
    for (const uint64_t block : physical) ++references[block];
  }

  void walk(const ExtentVisitor& visit) const {
    const auto send = [this](const std::string&) {
      std::string reply;
      for (size_t at = 0; at < kRange; ++at) {
        reply += fmt::format("{} {} 1 {}\n", at, physical[at], references.at(physical[at]));
      }
      return reply + fmt::format("next {}\n", kRange);
    };
    walk_extents(send, LogicalBlock(0), LogicalBlock(kRange), visit);
  }

  RangeSpace by_discarding() const {
    RangeSpace space{.mapped = kRange};
    auto left = references;
    for (size_t at = 0; at < kRange; ++at) --left[physical[at]];
    for (const auto& [block, count] : left) {
      if (count != references.at(block)) ++(count == 0 ? space.exclusive : space.shared);
    }
    return space;
  }

  static constexpr size_t kRange = 60;
  std::vector<uint64_t> physical;
  std::map<uint64_t, uint64_t> references;
};

TEST(RangeSpace, ExclusiveIsWhatDiscardingFreesWithAnyMemory) {
  for (unsigned seed = 0; seed < 40; ++seed) {
    const SharedMap map(seed);
    for (const size_t edges : {size_t{1}, size_t{7}, kMostEdges}) {
      int walks = 0;
      const auto walk = [&](const ExtentVisitor& visit) {
        ++walks;
        map.walk(visit);
      };
      EXPECT_EQ(measure_range(walk, edges), map.by_discarding()) << "seed " << seed;
      EXPECT_EQ(walks == 1, edges == kMostEdges) << "seed " << seed;
    }
  }
}

TEST(RangeSpace, LostDataFreesNothingAndARecountLeavesNoAnswer) {
  const auto of = [](const Extent& extent) {
    return measure_range([&](const ExtentVisitor& visit) { visit(extent); });
  };
  EXPECT_EQ(of({LogicalBlock(0), std::nullopt, 4, 0}), (RangeSpace{4, 0, 0}));
  EXPECT_EQ(of({LogicalBlock(0), PhysicalBlock(500), 4, 0}), std::nullopt);
}

TEST(RangeSpace, CountsAPackOnceAndAtItsStoredSize) {
  const auto at = [](uint64_t head, unsigned place) {
    return PhysicalBlock(dd_packed_address(head, 9, place));
  };
  const auto walk = [&](const ExtentVisitor& visit) {
    visit({LogicalBlock(0), at(100, 0), 32, 40, 32});
    visit({LogicalBlock(32), at(100, 4), 8, 40, 32});
    visit({LogicalBlock(40), at(109, 0), 20, 21, 32});
    visit({LogicalBlock(60), at(118, 7), 1, 1, 32});
    visit({LogicalBlock(61), PhysicalBlock(127), 3, 2});
  };
  for (const size_t edges : {size_t{2}, kMostEdges}) {
    EXPECT_EQ(measure_range(walk, edges), (RangeSpace{64, 18, 12, 53, 27})) << edges;
  }
}

TEST(Growth, TakesAsMuchDataAsTheMetadataDeviceCanDescribe) {
  for (const uint64_t metadata : {8192, 8447, 8448, 100000}) {
    const Growth growth = plan_growth("v", {9, 8192, 8192}, {9, 1ULL << 32, metadata});
    EXPECT_LE(dd_min_metadata_blocks(growth.after.data_blocks), metadata);
    EXPECT_GT(dd_min_metadata_blocks(growth.after.data_blocks + 1), metadata);
  }
  EXPECT_FALSE(plan_growth("v", {9, 8192, 0}, {9, 8192, 0}).changes_anything());
}

TEST(Growth, AMemberTakesWholeGroupsAndMissesNothingElse) {
  const dd_geometry before{9, 2 * DD_GROUP_BLOCKS, 8192};
  EXPECT_FALSE(plan_growth("v", before, {9, 3 * DD_GROUP_BLOCKS - 1, 8192, 1}).changes_anything());
  const Growth growth = plan_growth("v", before, {9, 3 * DD_GROUP_BLOCKS + 1, 8192, 1});
  EXPECT_EQ(growth.after.data_blocks, 3 * DD_GROUP_BLOCKS);
  EXPECT_EQ(growth.data_device_blocks, growth.after.data_blocks);
}

TEST(Growth, NothingShrinks) {
  for (const dd_geometry offered : {dd_geometry{8, 9000, 9000}, {9, 8999, 9000}, {9, 9000, 8999}}) {
    EXPECT_THROW(plan_growth("v", {9, 9000, 9000}, offered), Error);
  }
}

TEST(Health, IsOneLineWithTheWorstFirst) {
  const Observation volume{
      .name = "a\nb",
      .statistics = statistics_with(
          {{DD_STAT_LOW_SPACE, "true"}, {DD_STAT_IO_ERRORS, "2"}, {DD_STAT_BAD_BLOCKS, "3"}}),
      .causes = {.mode = "", .error = "a read failed"}};
  EXPECT_THAT(health_text(judge_health(volume)),
              ContainsRegex(R"(^a\\x0ab: CRITICAL: .*3 bad blocks.*low on space.*2 I/O errors)"));
  EXPECT_EQ(Json::parse(health_json(judge_health(volume)))["status"], "critical");
}

TEST(Health, WarnsOfRefusedDataAndSaysWhatCompressionSaves) {
  const Observation volume{.name = "v",
                           .statistics = statistics_with({{DD_STAT_CHECK_FAILURES, "2"},
                                                          {DD_STAT_LOGICAL_MAPPED, "100"},
                                                          {DD_STAT_COMPRESSION_SAVED, "40"}}),
                           .incidents = parse_incidents("damage 1 99 a block is bad")};
  EXPECT_THAT(health_text(judge_health(volume)),
              ContainsRegex("WARNING: .*wrong data 2 times.*compression saves 40.0%"));
}

std::string health_with(const std::map<dd_counter, std::string>& values,
                        const std::string& causes = "") {
  return health_text(judge_health(
      {.name = "v", .statistics = statistics_with(values), .causes = parse_causes(causes)}));
}

TEST(Health, FollowsTheRecordOfDamageAndSaysWhatWasChecked) {
  EXPECT_THAT(health_with({}), AllOf(HasSubstr("v: OK"), HasSubstr("not yet verified")));
  EXPECT_THAT(health_with({{DD_STAT_VERIFIED_AT, "99"},
                           {DD_STAT_CHECKED_BLOCKS, "7"},
                           {DD_STAT_UNCHECKED_BLOCKS, "5"}}),
              AllOf(HasSubstr("v: OK"), HasSubstr("7 blocks checked, 5 not")));
  EXPECT_THAT(health_with({{DD_STAT_LOST_BLOCKS, "4"}}), HasSubstr("CRITICAL: 4 lost blocks"));
  EXPECT_THAT(health_with({{DD_STAT_OVERFLOWED, "true"}}), ContainsRegex("CRITICAL: .*no room"));
}

TEST(Health, NoticesRequestsThatFailedOrAreStuck) {
  EXPECT_THAT(health_with({{DD_STAT_IO_ERRORS, "6"}}, "error a read failed\n"),
              HasSubstr("WARNING: 6 I/O errors"));
  EXPECT_THAT(health_with({{DD_STAT_OLDEST_REQUEST, "29"}}), HasSubstr("v: OK"));
  EXPECT_THAT(health_with({{DD_STAT_OLDEST_REQUEST, "30"}}), HasSubstr("WARNING: a request"));
  EXPECT_THAT(health_with({{DD_STAT_OLDEST_REQUEST, "100"}}),
              HasSubstr("CRITICAL: a request has been stuck for 100 s; 0.0% full"));
}

TEST(Health, SaysWhatMemoryToTryWhenMetadataIsMissed) {
  const auto health = [](const char* percent, uint64_t most) {
    return health_text(judge_health(
        {.name = "v",
         .statistics =
             statistics_with({{DD_STAT_MISS_PERCENT, percent}, {DD_STAT_MEMORY_BYTES, "67108864"}}),
         .most_memory = most << 20}));
  };
  EXPECT_THAT(health("9", 500), HasSubstr("v: OK"));
  EXPECT_THAT(health("10", 500), ContainsRegex("WARNING.*64.0 MiB.*10%.*set v memory=128M"));
  EXPECT_THAT(health("90", 100), HasSubstr("memory=100M"));
  EXPECT_THAT(health("90", 64), AllOf(HasSubstr("the host needs more"), Not(HasSubstr("memory="))));
}

TEST(Health, GivesTheModulesCause) {
  EXPECT_THAT(health_with({{DD_STAT_MODE, "ro"}, {DD_STAT_IO_ERRORS, "1"}},
                          "mode a flush of sda failed\nerror a read at 8 failed\n"),
              AllOf(HasSubstr("after an error (a flush of sda failed)"),
                    HasSubstr("(the last: a read at 8 failed)"), Not(HasSubstr("dmesg"))));
}

TEST(Module, OnlyAnOlderReleaseIsBlamed) {
  EXPECT_THAT([] { refuse_older_module("0.1.0"); },
              testing::ThrowsMessage<Error>(AllOf(HasSubstr("(0.1.0) is older than the tools"),
                                                  HasSubstr("dedupctl shutdown"))));
  EXPECT_NO_THROW(refuse_older_module(fmt::format("{}.{}.0", DD_VERSION_MAJOR, DD_VERSION_MINOR)));
  EXPECT_NO_THROW(refuse_older_module("10.0.0"));
  EXPECT_NO_THROW(refuse_older_module(""));
}

TEST(Metrics, ExportWhatHealthFinds) {
  const Observation volume{.name = "v",
                           .statistics = statistics_with({{DD_STAT_BAD_BLOCKS, "3"}}),
                           .reserve_released = true,
                           .devices = {{}, {{Fault::kShrunk, "/dev/b has shrunk"}}},
                           .background_obstacle = "its folder is full"};
  EXPECT_THAT(health_text(judge_health(volume)),
              ContainsRegex("CRITICAL: metadata device: /dev/b has shrunk; 3 bad.*reserve is "
                            "released.*dedupd cannot work: its folder is full"));
  const std::string text = metrics_text({volume}, {}, true);
  for (const char* line :
       {R"(dedup_device_fault{volume="v",role="metadata",fault="shrunk"} 1)",
        R"(dedup_device_fault{volume="v",role="data",fault="shrunk"} 0)",
        R"(dedup_scrub_bad_blocks{volume="v"} 3)", R"(dedup_health{volume="v"} 2)",
        R"(dedup_reserve_released{volume="v"} 1)", R"(dedup_background_blocked{volume="v"} 1)"}) {
    EXPECT_THAT(text, HasSubstr(line));
  }
}

TEST(Health, AReadOnlyStartExcusesOnlyThatMode) {
  const auto severity = [](const char* mode) {
    return judge_health({.name = "v",
                         .statistics = statistics_with({{DD_STAT_MODE, mode}}),
                         .started_read_only = true})
        .severity;
  };
  EXPECT_EQ(severity("ro"), Severity::kOk);
  EXPECT_EQ(severity("fail"), Severity::kCritical);
}

TEST(Health, AMemberIsToldWhichSpaceItLacks) {
  const auto text = [](const char* mode, const char* total, const char* reply) {
    return health_text(judge_health({.name = "v",
                                     .statistics = statistics_with({{DD_STAT_MODE, mode},
                                                                    {DD_STAT_LOW_SPACE, "true"},
                                                                    {DD_STAT_DATA_TOTAL, total},
                                                                    {DD_STAT_BORROWED, "256"}}),
                                     .member = parse_membership(reply),
                                     .cluster_free_blocks = 1000}));
  };
  EXPECT_THAT(text("rw", "499", "3 499 0"),
              AllOf(HasSubstr("WARNING: low on granted space (dedupd"),
                    HasSubstr("1.0 MiB borrowed"), Not(HasSubstr("full"))));
  EXPECT_THAT(text("rw", "500", "3 500 0"), HasSubstr("low on space for metadata"));
  EXPECT_THAT(text("out_of_space", "0", "3 0 0"),
              HasSubstr("CRITICAL: out of granted space (dedupd"));
  EXPECT_THAT(text("rw", "0", "3 0 9"), HasSubstr("since a repair"));
  EXPECT_THAT(text("rw", "0", "none\n"), HasSubstr("low on space (discard"));
  EXPECT_THROW(parse_membership("3 0"), Error);
}

TEST(Statistics, OnlyAMemberShowsWhatItOffersAndBorrows) {
  const Statistics statistics = statistics_with({{DD_STAT_PINNED, "1"}, {DD_STAT_BORROWED, "2"}});
  EXPECT_THAT(statistics_text(statistics, true),
              HasSubstr("4.0 KiB to other members, and borrows 8.0 KiB"));
  EXPECT_THAT(statistics_text(statistics), Not(HasSubstr("borrows")));
  EXPECT_THAT(
      metrics_text({{.name = "v", .statistics = statistics, .member = Membership{}}}, {}, true),
      AllOf(HasSubstr(R"(dedup_cluster_member{volume="v"} 1)"),
            HasSubstr(R"(dedup_cluster_blocks_borrowed{volume="v"} 2)")));
}

TEST(Metrics, NameEachKindAsPrometheusExpectsAndSkipWhatIsUnknown) {
  const Statistics statistics(stats_reply_with({{DD_STAT_COMMITS, "4"}}) + "novelty 1\n");
  EXPECT_THAT(metrics_text({{"a\"\\", statistics}}, {"gone"}, true),
              AllOf(HasSubstr("counter\n"
                              R"(dedup_commits_total{volume="a\"\\"} 4)"),
                    HasSubstr("# TYPE dedup_data_blocks_capacity gauge"),
                    HasSubstr(R"(dedup_up{volume="gone"} 0)"), Not(HasSubstr("novelty"))));
}

TEST(Top, ShowsRatesTheBusiestStreamFirstAndNothingNegativeAfterARestart) {
  const Observation before{
      "v", statistics_with({{DD_STAT_WRITE_REQUESTS, "100"}, {DD_STAT_READ_REQUESTS, "900"}}),
      parse_streams("0 0 9 slice - 0 100 0 0 5 0 1\n")};
  const Observation after{
      "v",
      statistics_with({{DD_STAT_WRITE_REQUESTS, "140"},
                       {DD_STAT_CATEGORY_1, "10"},
                       {DD_STAT_READ_REQUESTS, "6"}}),
      parse_streams("0 0 9 slice - 0 110 0 0 5 0 1\n32 9 1 range 766d 0 30 0 0 0 0 1\n")};
  EXPECT_THAT(top_text({before, after, 2}),
              AllOf(HasSubstr("3 reads, 20 writes"), HasSubstr("I 25.0%"),
                    ContainsRegex("\n0 +15 .* vm\n0 +5 +0.0% of 0 B +0% +5 ")));
  EXPECT_EQ(Json::parse(top_json({before, after, 2}))["per_second"]["write_requests"], 20);
}

TEST(Streams, AGlanceKeepsEveryRangeAndTheBusiestSlices) {
  const auto streams = parse_streams(
      "0 0 9 slice - 1 0 0 0 0 0 1\n1 9 9 slice - 7 0 0 0 0 0 1\n32 9 1 range 766d 0 0 0 0 0 0 "
      "1\n");
  EXPECT_THAT(streams_text(streams, 1), AllOf(HasSubstr("(slice 1)"), HasSubstr(" vm\n"),
                                              HasSubstr("1 quieter"), Not(HasSubstr("slice 0"))));
}

}  // namespace
}  // namespace dedup
