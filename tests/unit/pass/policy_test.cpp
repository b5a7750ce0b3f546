// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/policy.hpp"

#include <fmt/format.h>
#include <gmock/gmock.h>

#include <fstream>

#include "base/error.hpp"
#include "pass/config.hpp"
#include "pass/pacer.hpp"

namespace dedup::pass {
namespace {

using namespace std::chrono_literals;
using namespace std::string_literals;
using testing::HasSubstr;

constexpr Seconds kNow = 1000 * kDay;
constexpr Thresholds kThresholds{
    .settle_seconds = 300, .hot_reads = 512, .sequential_percent = 50, .cold_days = 14};

Rank rank_after(const Heat& heat, Seconds later = 0) {
  Region region{.known = 1};
  add_heat(region, heat, kThresholds, kNow);
  return rank_of(region, kThresholds, kNow + later);
}

TEST(Ranks, FollowTheThreeThresholds) {
  EXPECT_EQ(rank_of({}, kThresholds, kNow), Rank::kUnsettled);
  EXPECT_EQ(rank_after({.writes = 1, .seconds_since_write = 299}), Rank::kUnsettled);
  EXPECT_EQ(rank_after({.writes = 1, .seconds_since_write = 300}), Rank::kWarm);
  EXPECT_EQ(rank_after({.sequential_reads = 511}), Rank::kWarm);
  EXPECT_EQ(rank_after({.sequential_reads = 256, .random_reads = 256}), Rank::kHotSequential);
  EXPECT_EQ(rank_after({.sequential_reads = 255, .random_reads = 257}), Rank::kHotRandom);
}

TEST(Ranks, HeatLastsUntilTheRegionIsColdAndNeverWraps) {
  EXPECT_EQ(rank_after({.sequential_reads = 512}, 14 * kDay - 1), Rank::kHotSequential);
  EXPECT_EQ(rank_after({.sequential_reads = 1ULL << 32}), Rank::kHotSequential);
  EXPECT_EQ(rank_after({.sequential_reads = ~0ULL}, 14 * kDay), Rank::kCold);
}

TEST(Ranks, FollowAChangeOfUseWithinWeeks) {
  Region region{.known = 1};
  add_heat(region, {.sequential_reads = 100000}, kThresholds, kNow);
  for (Seconds day = 1; day <= 70; ++day) {
    add_heat(region, {.random_reads = 1000}, kThresholds, kNow + day * kDay);
    const Sharing sharing = sharing_for(region, {kThresholds, kNow + day * kDay});
    if (day > 28 && day < 70) continue;
    EXPECT_EQ(sharing, day == 70 ? Sharing::kBlocks : Sharing::kRuns) << "day " << day;
  }
}

TEST(Ranks, NewContentHasToEarnItsOwn) {
  Region region{.known = 1};
  add_heat(region, {.random_reads = 100000}, kThresholds, kNow);
  add_heat(region, {.writes = kRegionBlocks}, kThresholds, kNow);
  EXPECT_EQ(rank_of(region, kThresholds, kNow + 300), Rank::kWarm);
}

TEST(Ranks, AClockThatWasSetBackMakesNothingCold) {
  EXPECT_EQ(rank_of({.used_at = 2 * kNow, .known = 1}, kThresholds, kNow), Rank::kWarm);
}

TEST(Ranks, AClockThatWasSetBackHoldsNothingUp) {
  const Region region{.written_at = 2 * kNow, .rested_at = 2 * kNow, .resting = 1, .known = 1};
  EXPECT_TRUE(is_due(region, {kThresholds, kNow}));
}

TEST(Hotspots, RestFourTimesAsLongAfterEachRewriteUpToALimit) {
  BlockHistory history;
  uint64_t fingerprint = 0;
  for (const Seconds rest : {0, 1200, 4800, 19200, 76800, 76800}) {
    observe(history, ++fingerprint, kNow, 300);
    observe(history, fingerprint, kNow + 1, 300);
    EXPECT_EQ(resting_until(history, 300, kNow), rest != 0 ? kNow + rest : 0);
    EXPECT_EQ(resting_until(history, 300, kNow + rest), 0);
  }
  observe(history, ++fingerprint, kNow + 2 * kDay, 300);
  EXPECT_EQ(history.rewrites, 1);
}

TEST(Hours, MayWrapAroundMidnight) {
  for (unsigned minute = 0; minute < 24 * 60; ++minute) {
    EXPECT_TRUE(Hours().contain(minute));
    EXPECT_EQ((Hours{60, 120}.contain(minute)), minute / 60 == 1);
    EXPECT_EQ((Hours{120, 60}.contain(minute)), minute / 60 != 1);
  }
}

TEST(Pacing, BackingOffLeavesTheGivenShareOfTime) {
  EXPECT_EQ(back_off(10ms, 2), 490ms);
  EXPECT_EQ(back_off(10ms, 100), 0ms);
}

TEST(Pacing, OneRateHoldsForAllWorkersAndIdleTimeEarnsNoBurst) {
  RateLimit limit;
  const Clock::time_point start = Clock::now();
  EXPECT_EQ(limit.charge(50, 100, start), start + 500ms);
  EXPECT_EQ(limit.charge(50, 100, start), start + 1s);
  EXPECT_EQ(limit.charge(100, 100, start + 1h), start + 1h + 1s);
  EXPECT_EQ(limit.charge(100, 0, start), start);
}

Statistics counters(uint64_t requests, uint64_t hashed = 0) {
  return Statistics(fmt::format(
      "read_requests {}\nwrite_requests 0\ndiscard_requests 0\nbackground_blocks_hashed {}\n"
      "background_blocks_shared 0\nbackground_blocks_moved 0\n",
      requests, hashed));
}

TEST(Pacing, SeesALoadBetweenShortStepsButNotATrickle) {
  for (const int iops : {5, 50}) {
    const Clock::time_point start = Clock::now();
    Meter meter(counters(0), start);
    for (int step = 1; step <= 1000; ++step) {
      const Clock::time_point now = start + step * 5ms;
      meter.sample(counters(step * iops / 200), now, 10);
      if (step < 100) continue;
      ASSERT_EQ(meter.is_busy(now), iops > 10) << "at step " << step;
    }
    EXPECT_FALSE(meter.is_busy(start + 7s));
  }
}

TEST(Pacing, ARestartedVolumeIsNotChargedForItsCounters) {
  Meter meter(counters(1000, 1000), Clock::now());
  meter.sample(counters(0, 3), Clock::now(), 10);
  EXPECT_EQ(meter.take_bytes(), 3 * kBlockSize);
  EXPECT_FALSE(meter.is_busy(Clock::now()));
}

std::string complaint(const std::function<void()>& action) {
  try {
    action();
  } catch (const Error& error) {
    return error.what();
  }
  return "accepted";
}

TEST(Configuration, IsReadHoweverItWasSaved) {
  const Config expected{.rate = 5 << 20, .hours = {22 * 60, 390}, .paused = true};
  const std::string plain = "rate = 5M\nhours = 22:00-06:30\npaused = yes\n";
  std::string wide = "\xFF\xFE";
  for (const char letter : plain) wide += {letter, 0};
  for (
      const std::string& text :
      {plain, wide, config_text(expected),
       "#" + std::string(300, 'x') + "\nrate = 5M#why\n  hours = 22:00-06:30\n  paused = yes",
       "\xEF\xBB\xBF# note\r\n\r\n\tRATE=5m # why\r\nhours =\xC2\xA0\"22 - 6:30\"\rPaused = On"s}) {
    EXPECT_EQ(parse_config(text, "f"), expected) << text;
  }
}

TEST(Configuration, AMistakeIsReportedWithItsLine) {
  for (const auto& each : std::vector<std::pair<std::string, std::string>>{
           {"speed = 5M", "no key 'speed': use one of rate, memory"},
           {"rate 5M", "not of the form key = value"},
           {"rate = 5M\0x"s, "not of the form"},
           {"rate = 50", "rate takes bytes a second"},
           {"rate = 1.5X", "not '1.5x'"},
           {"rate =", "rate takes"},
           {"memory = 99999999999999999999", "memory takes a size from 32M"},
           {"index_space = 0", "index_space takes auto, or a size from 1M"},
           {"memory = auto", "memory takes a size"},
           {"busy_percent = 0", "from 1 to 100"},
           {"hours = 22:00", "such as 22:00-06:00"},
           {"hours = 24:01-06:00", "hours takes"},
           {"hours = 1:5-6", "hours takes"},
           {"hotspot_avoidance = maybe", "yes or no"},
           {"paused = no", "Line 1 has set paused already"}}) {
    EXPECT_THAT(complaint([&] { parse_config("paused = yes\r\n\n" + each.first, "f"); }),
                testing::AllOf(testing::StartsWith("f:3: "), HasSubstr(each.second)));
  }
}

TEST(Configuration, TheIndexSpaceIsASizeOrAuto) {
  EXPECT_EQ(parse_config("index_space = AUTO", "f"), Config());
  EXPECT_EQ(parse_config("index_space = 1.5G", "f").index_space, 1536 << 20);
}

TEST(Configuration, AFileThatWasNamedMustBeReadable) {
  EXPECT_THAT(complaint([] { load_config("/nonexistent"); }), HasSubstr("No such file"));
  EXPECT_THAT(complaint([] { load_config("/"); }), HasSubstr("Is a directory"));
  EXPECT_THAT(complaint([] { load_config("/dev/zero"); }), HasSubstr("Over 1 MiB"));
}

TEST(Configuration, TheManualHasEveryKeyWithItsDefault) {
  std::stringstream manual;
  manual << std::ifstream(BACKGROUND_MD).rdbuf();
  std::istringstream defaults(config_text({}));
  for (std::string key, equals, value; defaults >> key >> equals >> value;) {
    EXPECT_THAT(manual.str(), HasSubstr(fmt::format("| `{}` | `{}` |", key, value)));
  }
}

}  // namespace
}  // namespace dedup::pass
