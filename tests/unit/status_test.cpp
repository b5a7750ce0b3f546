// SPDX-License-Identifier: GPL-2.0-or-later
// What status says, and what health, metrics and top make of incidents and traffic.
#include <gmock/gmock.h>

#include <nlohmann/json.hpp>
#include <regex>

#include "base/error.hpp"
#include "report/metrics.hpp"
#include "report/overview.hpp"
#include "report/top.hpp"
#include "statistics.hpp"

namespace dedup {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

using CounterValues = std::map<dd_counter, std::string>;

// It holds 3 GiB in 1 GiB, and has 1 GiB free.
Observation half_full(CounterValues values = {}) {
  values.insert({{DD_STAT_LOGICAL_MAPPED, "786432"},
                 {DD_STAT_DATA_SAVED, "524288"},
                 {DD_STAT_DATA_USED, "262144"},
                 {DD_STAT_DATA_TOTAL, "524288"}});
  return {.name = "v", .statistics = statistics_with(values)};
}

Observation rising(const char* blocks, const char* seconds, CounterValues values = {}) {
  values.insert({{DD_STAT_GROWTH_BLOCKS, blocks}, {DD_STAT_GROWTH_SECONDS, seconds}});
  return half_full(values);
}

Observation from_older_module(const CounterValues& values) {
  const std::regex added("(device_full|recent_growth_[a-z]+|incidents) .*\n");
  return {"v", Statistics(std::regex_replace(stats_reply_with(values), added, ""))};
}

std::string glance(const Observation& volume, const std::optional<Growth>& growth = {}) {
  return overviews_text({{judge_health(volume), volume, growth}}, 1000000);
}

Json glance_json(const Observation& volume) {
  return Json::parse(overview_json({judge_health(volume), volume}));
}

TEST(Incidents, KeepTheirSentenceAndAKindThatIsNew) {
  EXPECT_THAT(parse_incidents("full 3 99 no room  at 8\nnovelty 1 7\n"),
              ElementsAre(Incident{"full", 3, 99, "no room  at 8"}, Incident{"novelty", 1, 7, ""}));
  EXPECT_THROW(parse_incidents("full many 99 text"), Error);
}

TEST(Incidents, WarnAndAreExported) {
  Observation volume = half_full();
  volume.incidents = parse_incidents("failed_write 1 98 at 8\nfull 3 99 no room\n");
  EXPECT_THAT(health_text(judge_health(volume)),
              ContainsRegex(R"(^v: WARNING: a write failed at [-0-9: ]+ \(at 8\); ran full 3 times)"
                            R"(.*\(no room\), on record until dedupctl status v --clear; 50.0%)"));
  EXPECT_EQ(glance_json(volume)["incidents"][1],
            Json({{"kind", "full"}, {"count", 3}, {"last_at", 99}, {"text", "no room"}}));
  EXPECT_THAT(metrics_text({volume}, {}, true),
              AllOf(HasSubstr(R"(dedup_incident_occurrences{volume="v",kind="full"} 3)"),
                    HasSubstr(R"(dedup_incident_timestamp_seconds{volume="v",kind="full"} 99)"),
                    HasSubstr(R"(dedup_incident_occurrences{volume="v",kind="damage"} 0)")));
}

TEST(Incidents, OnceClearedTheTotalsWarnNoMore) {
  const CounterValues errors{{DD_STAT_IO_ERRORS, "2"},
                             {DD_STAT_NO_SPACE_ERRORS, "6"},
                             {DD_STAT_CHECK_FAILURES, "3"},
                             {DD_STAT_COUNTS_REBUILT, "4"}};
  EXPECT_EQ(judge_health(half_full(errors)).severity, Severity::kOk);
  const Observation older = from_older_module(errors);
  EXPECT_THAT(
      glance(older),
      ContainsRegex("WARNING.*data 3 times.*4 pages.*2 I/O errors.*6 writes failed.*older module"));
  EXPECT_NO_THROW(top_json({older, older, 1}));
}

TEST(Health, BlamesAFullDeviceBelowAndNotTheVolume) {
  for (const char* mode : {"rw", "out_of_space"}) {
    EXPECT_THAT(glance(half_full({{DD_STAT_DEVICE_FULL, "true"}, {DD_STAT_MODE, mode}})),
                AllOf(ContainsRegex("CRITICAL.*thin device below.*Full +now"),
                      Not(HasSubstr("discard data"))));
  }
}

TEST(Health, OfAllVolumesBeginsWithTheWorst) {
  EXPECT_EQ(healths_text({{"a"}, {"b", Severity::kWarning}, {"c", Severity::kCritical}, {"d"}}),
            "c: CRITICAL\nb: WARNING\na: OK\nd: OK\n");
  EXPECT_THAT(healths_text({}), StartsWith("OK: no volume"));
  EXPECT_EQ(Json::parse(healths_json({{"", Severity::kUnknown}}))[0]["status"], "unknown");
}

TEST(Overview, GivesTheBytesBesideEachRatio) {
  EXPECT_THAT(glance(half_full()),
              AllOf(HasSubstr("3.00 to 1: 3.0 GiB is stored in 1.0 GiB; duplicates save 2.0 GiB\n"),
                    HasSubstr("1.0 GiB; it uses 1.0 GiB of 2.0 GiB (50.0%)")));
  const Observation packed =
      half_full({{DD_STAT_COMPRESSION_SAVED, "131072"}, {DD_STAT_DATA_USED, "131072"}});
  EXPECT_THAT(glance(packed), ContainsRegex("6.00 to 1.*save 2.0 GiB, and compression 512.0 MiB"));
  EXPECT_THAT(health_text(judge_health(packed)),
              HasSubstr("duplicates save 66.7% (2.0 GiB of 3.0 GiB), compression saves 16.7% "
                        "(512.0 MiB of 3.0 GiB)"));
  const Observation empty{"v", statistics_with({})};
  EXPECT_THAT(glance(empty), HasSubstr("holds no data"));
  EXPECT_TRUE(glance_json(empty)["savings_ratio"].is_null());
}

TEST(Overview, DoesNotTakeAMembersGrantsForAllItsSpace) {
  Observation member = half_full();
  member.member.emplace();
  EXPECT_THAT(glance(member),
              HasSubstr("1.0 GiB of what the cluster has granted it so far; it uses 1.0 GiB\n"));
}

TEST(Overview, ForecastsFromTheRecentRate) {
  EXPECT_THAT(glance(rising("2560", "3600")),
              HasSubstr("in about 4 days, at the rate of 10.0 MiB in the last 60 minutes"));
  EXPECT_THAT(glance(rising("65536", "7200")), HasSubstr("in about 8 hours"));
  EXPECT_THAT(glance(rising("262144000", "300")), HasSubstr("in about a minute"));
  EXPECT_EQ(glance_json(rising("131072", "300"))["full_in_seconds"], 600);
  EXPECT_EQ(glance_json(half_full({{DD_STAT_MODE, "out_of_space"}}))["full_in_seconds"], 0);
}

TEST(Overview, MakesNoForecastThatWouldMislead) {
  Observation member = rising("9000", "3600");
  member.member.emplace();
  Observation fitting = rising("9000", "3600");
  fitting.always_fits = true;
  const std::vector<std::pair<Observation, std::string>> cases{
      {rising("9000", "299"), "until it has run for 5 minutes"},
      {rising("0", "3600"), "no fuller in the last 60 minutes"},
      {rising("1", "7200"), "not within a year"},
      {rising("9000", "3600", {{DD_STAT_RECOUNT_PENDING, "true"}}), "until the recount"},
      {rising("9000", "3600", {{DD_STAT_MODE, "ro"}}), "takes no writes"},
      {member, "cluster status v"},
      {fitting, "not before its filesystem"}};
  for (const auto& [volume, words] : cases) {
    EXPECT_THAT(glance(volume), HasSubstr(words));
    EXPECT_TRUE(glance_json(volume)["full_in_seconds"].is_null()) << words;
  }
}

TEST(Overview, TellsOfTheScrubAndOfDevicesThatHaveGrown) {
  Observation volume = half_full();
  EXPECT_THAT(glance(volume, Growth{{9, 256, 0}, {9, 256, 0}, 256}),
              AllOf(HasSubstr("none has ended"), Not(HasSubstr("resize"))));
  volume.last_scrub_at = 1000000 - 3 * 86400;
  EXPECT_THAT(
      glance(volume, Growth{{9, 256, 256}, {9, 768, 512}, 1024}),
      ContainsRegex("3 days ago.*data device has grown by 2.0 MiB, to 3.0 MiB: run dedupctl "
                    "resize v.*metadata device has grown.*too small for the last 1.0 MiB"));
  volume.last_scrub_at = 1000001;
  EXPECT_THAT(glance(volume), Not(HasSubstr(" ago")));
}

TEST(Overview, SaysWhatAShrinkAwaits) {
  EXPECT_THAT(
      glance(half_full(), Growth{{9, 512, 0}, {9, 512, 0}, 512, 256}),
      HasSubstr("unfinished: unless it is running, run dedupctl resize v --device-size 1024K"));
  EXPECT_THAT(glance(half_full(), Growth{{9, 256, 0}, {9, 256, 0}, 256, 256}),
              AllOf(HasSubstr("only up to 1.0 MiB: reduce it"), Not(HasSubstr("grown"))));
}

TEST(Overview, KeepsANameAsText) {
  EXPECT_THAT(overviews_text({{{"a\033b", Severity::kCritical, {"c\nd"}}}}, 0),
              "a\\x1bb: CRITICAL\n  Problem  c\\x0ad\n");
}

TEST(Top, TakesThroughputAndLatencyFromTheBlockLayerAcrossAWrap) {
  Observation before = half_full();
  Observation after = half_full();
  before.traffic = parse_traffic("  10 0 80 4294967286   7 0 56 9  0 1 2");
  after.traffic = parse_traffic("  30 0 4176 20   7 0 56 9  3 1 2");
  EXPECT_THAT(top_text({before, after, 2}),
              AllOf(HasSubstr("1.0 MiB read, 0 B written"),
                    HasSubstr("1.50 ms a read, no writes; 3 in flight")));
  const Json json = Json::parse(top_json({before, after, 2}));
  EXPECT_EQ(json["per_second"]["read_bytes"], 1 << 20);
  EXPECT_TRUE(json["write_latency_ms"].is_null());
  EXPECT_EQ(before.traffic.reads.since(after.traffic.reads).requests, 10);
}

TEST(Top, HidesIdleSlicesAndThoseThatAResizeHasMoved) {
  const auto volume = [](const char* size, const std::string& slices) {
    return Observation{"v", statistics_with({{DD_STAT_LOGICAL_BLOCKS, size}}),
                       parse_streams(slices + "32 90 1 range 766d 5 5 0 0 0 0 1\n")};
  };
  const Observation before =
      volume("288", "0 0 9 slice - 8 0 0 0 0 0 1\n1 9 9 slice - 8 0 0 0 0 0 1\n");
  const Observation after =
      volume("288", "0 0 9 slice - 8 0 0 0 0 0 1\n1 9 9 slice - 9 0 0 0 0 0 1\n");
  EXPECT_THAT(top_text({before, after, 1}),
              AllOf(HasSubstr("(slice 1)"), HasSubstr(" vm\n"), Not(HasSubstr("(slice 0)"))));
  const Observation grown = volume("576", "1 18 18 slice - 8 0 0 0 0 0 1\n");
  EXPECT_THAT(top_text({before, grown, 1}), AllOf(HasSubstr(" vm\n"), Not(HasSubstr("slice"))));
}

}  // namespace
}  // namespace dedup
