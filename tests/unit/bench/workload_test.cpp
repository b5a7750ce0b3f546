// SPDX-License-Identifier: GPL-2.0-or-later
// The generators, and the figures of a run. What needs a device is in guest/cases/dedupbench.sh.
#include <nlohmann/json.hpp>
#include <numeric>

#include "generate.hpp"
#include "summary.hpp"
#include "synthetic.hpp"
#include "text_file.hpp"

namespace dedup::bench {
namespace {

Workload synthetic(const char* profile, uint64_t requests, double rate = 100, uint64_t seed = 1) {
  return synthetic_workload({profile, 4 << 20, 2000, requests, rate, seed});
}

TEST(Synthetic, MatchesThePublishedTraces) {
  struct Published {
    const char* name;
    double writes;
    double kib;
    double duplicates;
  };
  for (const Published& trace : {Published{"web-vm", 69.8, 14.8, 55},
                                 {"homes", 80.5, 13.1, 30},
                                 {"mail", 78.5, 40.8, 91},
                                 {"unique", 69.8, 14.8, 0}}) {
    SCOPED_TRACE(trace.name);
    const Shape shape = shape_of(synthetic(trace.name, 100000));
    EXPECT_NEAR(shape.writes / 1000.0, trace.writes, 0.5);
    EXPECT_NEAR((shape.blocks_read + shape.blocks_written) * 4 / 1e5, trace.kib, trace.kib / 50);
    EXPECT_NEAR(100.0 * shape.duplicate_blocks / shape.blocks_written, trace.duplicates, 1);
    EXPECT_EQ(shape.duplicate_blocks == 0, trace.duplicates == 0);
  }
}

// Published figures rest on these very requests.
TEST(Synthetic, IsFrozen) {
  uint64_t sum = 0;
  for (const Profile& profile : kProfiles) {
    const RequestList list = synthetic(profile.name.data(), 1000).measured;
    for (const Request& request : list.requests) {
      sum = sum * 31 + request.block + request.blocks + request.time_ns / 1000000;
      if (request.write) sum += list.contents(request).back();
    }
  }
  EXPECT_EQ(sum, 14410691766591403953U);
}

TEST(Synthetic, ReadsOnlyWhatWasWrittenAndStaysInItsSpan) {
  for (const uint64_t span : {16384, 20001, 1 << 22}) {
    const Workload workload = synthetic_workload({"mail", span, 0, 5000, 0, span});
    EXPECT_LE(workload.end(), span);
    Image image;
    image.apply(workload.set_up);
    for (const Request& request : workload.measured.requests) {
      if (request.write) image.write(request.block, workload.measured.contents(request));
      for (uint64_t i = 0; i < request.blocks; ++i)
        ASSERT_NE(image.at(request.block + i), kUnwritten);
    }
  }
}

TEST(Synthetic, ComesInBurstsAtTheMeanRateWhichChangesNothingElse) {
  const std::vector<Request> slow = synthetic("homes", 10000, 100).measured.requests;
  const std::vector<Request> fast = synthetic("homes", 10000, 400).measured.requests;
  EXPECT_NEAR(slow.back().time_ns / 1e9, 100, 1);
  EXPECT_NEAR(fast.back().time_ns / 1e9, 25, 0.25);
  unsigned close = 0;
  for (size_t i = 1; i < slow.size(); ++i) {
    ASSERT_EQ(slow[i].block, fast[i].block);
    close += slow[i].time_ns - slow[i - 1].time_ns < 10'000'000 ? 1 : 0;
  }
  // Without bursts, 63% of the gaps would be below the mean.
  EXPECT_GT(close, 9000);
}

TEST(Generate, FollowsItsPatternWithinEachStream) {
  GenerateOptions options{"", Pattern::kSequential, 2000, 2, 10000, 2};
  const auto in_first_tenth = [&](Pattern pattern) {
    options.pattern = pattern;
    const std::vector<Request> requests = generated_workload(options).measured.requests;
    for (size_t i = 0; i < requests.size(); ++i) {
      EXPECT_EQ(requests[i].block / 1000, i % 2);
      EXPECT_TRUE(pattern != Pattern::kSequential || requests[i].block % 1000 == i / 2 * 2 % 1000);
    }
    return std::ranges::count_if(requests, [](const Request& r) { return r.block % 1000 < 100; });
  };
  EXPECT_EQ(in_first_tenth(Pattern::kSequential), 1000);
  EXPECT_NEAR(in_first_tenth(Pattern::kUniform), 1000, 100);
  EXPECT_NEAR(in_first_tenth(Pattern::kHotspot), 9000, 100);
}

TEST(Generate, WritesTheDistributionsDuplicatesAmongItsReads) {
  const TextFile file("0 500\n1 250\n");
  const Shape shape =
      shape_of(generated_workload({file.path(), Pattern::kUniform, 999, 1, 8000, 3, 25}));
  EXPECT_NEAR(shape.reads, 2000, 120);
  EXPECT_NEAR(shape.duplicate_blocks, shape.blocks_written / 4.0, 2);
  EXPECT_EQ(shape_of(generated_workload({"", Pattern::kUniform, 99, 1, 800})).duplicate_blocks, 0);
}

TEST(Generate, RefusesWhatCannotFit) {
  const auto making = [](const GenerateOptions& options) {
    return [=] { generated_workload(options); };
  };
  EXPECT_THAT(making({"", {}, 999, 257, 1}), fails_with("from 4K to 1M"));
  EXPECT_THAT(making({"", {}, 7, 2, 1, 4}), fails_with("too small for 4 streams"));
  EXPECT_THAT(making({"", {}, 999, 256, kMostRequests}), fails_with("at most 512"));
}

TEST(Content, AnyChangedByteIsNoticed) {
  for (const Content content : {0, 1, 77}) {
    Block block;
    fill_block(block, content);
    EXPECT_EQ(block == Block{}, content == 0);
    EXPECT_TRUE(block_holds(block, content));
    EXPECT_FALSE(block_holds(block, content + 1));
    for (std::byte& byte : block) {
      byte ^= std::byte{1};
      ASSERT_FALSE(block_holds(block, content));
      byte ^= std::byte{1};
    }
  }
}

TEST(Latency, PercentilesAreByNearestRank) {
  std::vector<uint64_t> nanoseconds;
  for (uint64_t ms = 1000; ms > 0; --ms) nanoseconds.push_back(ms * 1000000);
  EXPECT_EQ(latency_json(nanoseconds).dump(),
            R"({"requests":1000,"mean_ms":500.5,"p50_ms":500.0,"p90_ms":900.0,"p99_ms":990.0,)"
            R"("p99_9_ms":999.0,"max_ms":1000.0})");
  EXPECT_EQ(latency_json({2000000})["p50_ms"], 2.0);
  EXPECT_TRUE(latency_json({})["mean_ms"].is_null());
}

}  // namespace
}  // namespace dedup::bench
