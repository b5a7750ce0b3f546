// SPDX-License-Identifier: GPL-2.0-or-later
// The policies and the sketches that feed them. Each property runs on a fixed list of seeds.
#include <dm-dedup/policy.h>
#include <dm-dedup/sketch.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <numeric>
#include <random>

namespace {

using Random = std::mt19937_64;

constexpr uint64_t kSmallestMemory = 4 << 20;
constexpr uint64_t kIndexEntryBytes = 60;

void for_seeds(unsigned seeds, const std::function<void(Random&)>& property) {
  for (unsigned seed = 1; seed <= seeds && !testing::Test::HasFailure(); ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    Random random(seed);
    property(random);
  }
}

// Up to 2^bits, with every order of magnitude as likely as the next.
uint64_t any_size(Random& random, unsigned bits) {
  const uint64_t value = random();
  return value >> (63 - random() % bits);
}

// A letter a block, in the order of enum dd_likeness: unique, zeros, first of a run, next in it.
constexpr std::string_view kLetters = ".0Fn";

struct Selected : dd_selection {
  std::string kept;
};

Selected select(dd_policy policy, unsigned threshold, const std::string& blocks,
                unsigned pieces = 1) {
  std::vector<__u8> likeness;
  for (const char letter : blocks) likeness.push_back(kLetters.find(letter));
  Selected result{dd_select(policy, {threshold, pieces}, likeness.data(), likeness.size()), ""};
  for (const __u8 each : likeness) result.kept += kLetters.at(each);
  return result;
}

TEST(Select, SharesAWriteThatIsOneRunHoweverShort) {
  for (const char* blocks : {"F", "Fn", "0F0n0", "Fnnnnn"}) {
    const Selected result = select(DD_POLICY_SELECT, 4, blocks);
    EXPECT_EQ(result.category, DD_CATEGORY_I) << blocks;
    EXPECT_EQ(result.kept, blocks);
  }
}

TEST(Select, WritesShortRunsWholeEvenIfEveryBlockIsADuplicate) {
  for (const std::string blocks : {"F.", "Fnn.Fnn", "FFFF", "FnnFnn"}) {
    const Selected result = select(DD_POLICY_SELECT, 4, blocks);
    EXPECT_EQ(result.category, DD_CATEGORY_II) << blocks;
    EXPECT_EQ(result.kept, std::string(blocks.size(), '.'));
  }
}

TEST(Select, RemovesAWriteOfFewEnoughRunsButNeverThinsOutOneThatStays) {
  EXPECT_EQ(select(DD_POLICY_SELECT, 4, "FnF0F", 3).kept, "FnF0F");
  EXPECT_EQ(select(DD_POLICY_SELECT, 4, "FnF0F", 2).kept, "...0.");
  EXPECT_EQ(select(DD_POLICY_SELECT, 4, "FnF.", 3).kept, "....");
  EXPECT_EQ(select(DD_POLICY_IDEDUP, 4, "FnF", 3).kept, "...");
}

TEST(Select, SharesOnlyTheRunsThatReachTheThreshold) {
  const Selected result = select(DD_POLICY_SELECT, 3, "Fn.Fn0n.F00nFnnn");
  EXPECT_EQ(result.category, DD_CATEGORY_III);
  EXPECT_EQ(result.kept, "...Fn0n..00.Fnnn");
  EXPECT_EQ(result.runs, 4);
  EXPECT_EQ(result.duplicates, 11);
}

TEST(Select, AWriteWithoutDuplicatesIsInNoCategory) {
  for (const char* blocks : {"", "0", ".", ".0."}) {
    EXPECT_EQ(select(DD_POLICY_SELECT, 1, blocks).category, DD_CATEGORY_UNIQUE) << blocks;
  }
}

// The write is built from its runs, so the outcome is known without finding them again.
TEST(Select, EachPolicyKeepsWhatItsDefinitionSays) {
  for_seeds(2000, [](Random& random) {
    const unsigned threshold = 1 + random() % 8;
    std::string blocks, long_runs, none;
    unsigned runs = 0;
    bool has_unique = false;
    for (unsigned pieces = 1 + random() % 5; pieces != 0; --pieces) {
      const unsigned length = 1 + random() % 9;
      const bool is_run = random() % 3 != 0;
      runs += is_run ? 1 : 0;
      has_unique |= !is_run;
      for (unsigned i = 0; i < length; ++i) {
        const std::string zeros(random() % 4 / 3, '0');
        const char letter = !is_run ? '.' : i == 0 ? 'F' : 'n';
        blocks += zeros + letter;
        long_runs += zeros + (length >= threshold ? letter : '.');
        none += zeros + '.';
      }
    }
    const bool is_one_run = runs == 1 && !has_unique;
    const dd_category partly = long_runs != none ? DD_CATEGORY_III : DD_CATEGORY_II;
    const dd_category category = is_one_run  ? DD_CATEGORY_I
                                 : runs != 0 ? partly
                                             : DD_CATEGORY_UNIQUE;
    for (const auto& [policy, kept] : {std::pair(DD_POLICY_FULL, blocks),
                                       {DD_POLICY_OFF, none},
                                       {DD_POLICY_IDEDUP, long_runs},
                                       {DD_POLICY_SELECT, is_one_run ? blocks : long_runs}}) {
      const Selected result = select(policy, threshold, blocks);
      EXPECT_EQ(result.kept, kept) << blocks << ", policy " << policy;
      EXPECT_EQ(result.category, category) << blocks;
      EXPECT_EQ(result.runs, runs) << blocks;
    }
  });
}

TEST(Threshold, OfIDedupStartsAt16AndLeansToTheBusierKindOfRequest) {
  const auto balanced = [](uint64_t reads, uint64_t writes) {
    const dd_run_lengths seen{reads, reads * 40, writes, writes, writes * 4, writes * 64};
    return dd_automatic_bounds(DD_POLICY_IDEDUP, &seen).threshold;
  };
  EXPECT_EQ(balanced(0, 0), DD_INITIAL_THRESHOLD);
  EXPECT_EQ(balanced(0, 100), 4);
  EXPECT_EQ(balanced(100, 300), 13);
  EXPECT_EQ(balanced(300, 100), 31);
}

// Of a stream that has written 8000 blocks, a quarter of them single duplicates.
dd_bounds bounds_after_reads(uint64_t reads, uint64_t length) {
  const dd_run_lengths seen{reads, reads * length, 1000, 2000, 2000, 8000};
  return dd_automatic_bounds(DD_POLICY_SELECT, &seen);
}

TEST(Threshold, OfSelectIsTwoReadsLongHoweverOftenTheStreamWrites) {
  EXPECT_EQ(bounds_after_reads(0, 0).threshold, DD_INITIAL_THRESHOLD);
  EXPECT_EQ(bounds_after_reads(500, 1).threshold, 2);
  EXPECT_NEAR(bounds_after_reads(500, 16).threshold, 32, 1);
  EXPECT_EQ(bounds_after_reads(500, 256).threshold, DD_LONGEST_RUN);
}

TEST(Threshold, AWriteIsRemovedInMorePiecesTheLessIsReadBack) {
  EXPECT_EQ(bounds_after_reads(0, 0).pieces, 8);
  EXPECT_EQ(bounds_after_reads(250, 8).pieces, 3);
  EXPECT_EQ(bounds_after_reads(1000, 8).pieces, 1);
}

TEST(Threshold, StaysWithinItsBounds) {
  for_seeds(2000, [](Random& random) {
    const uint64_t reads = any_size(random, 32), runs = any_size(random, 32);
    const dd_run_lengths seen{reads, reads * (1 + any_size(random, 12)), any_size(random, 32),
                              runs,  runs * (1 + any_size(random, 8)),   any_size(random, 38)};
    for (const dd_policy policy : {DD_POLICY_SELECT, DD_POLICY_IDEDUP}) {
      const dd_bounds bounds = dd_automatic_bounds(policy, &seen);
      EXPECT_GE(bounds.threshold, 2);
      EXPECT_LE(bounds.threshold, DD_LONGEST_RUN);
      EXPECT_GE(bounds.pieces, 1);
      EXPECT_LE(bounds.pieces, 8);
    }
  });
}

TEST(ICache, AGhostIsWorthItsShareOfTheWrite) {
  EXPECT_EQ(dd_ghost_worth(1, 1), 2);
  EXPECT_EQ(dd_ghost_worth(32, 32), 3);
  EXPECT_EQ(dd_ghost_worth(256, 256), 10);
  EXPECT_EQ(dd_ghost_worth(1, 256), 0);
}

TEST(ICache, MovesTowardTheSideWithMoreGhostHitsPerByteAndKeepsBothFloors) {
  for_seeds(5000, [](Random& random) {
    const uint64_t budget = dd_share_memory(kSmallestMemory + any_size(random, 50)).caches;
    const uint64_t floor = budget / 16, before = floor + random() % (budget - 2 * floor + 1);
    const dd_ghost_hits hits{any_size(random, 38), any_size(random, 30), any_size(random, 30)};
    const uint64_t after = dd_icache_move(budget, before, &hits);
    const uint64_t index = 2 * hits.index;
    EXPECT_GE(after, std::max(floor, index >= hits.reads ? before : before - floor));
    EXPECT_LE(after, std::min(budget - floor, index <= hits.reads ? before : before + floor));
  });
}

TEST(ICache, CrossesTheBudgetInFewIntervalsButHardlyMindsAStrayHit) {
  const uint64_t budget = dd_share_memory(kSmallestMemory).caches;
  const auto after = [&](uint64_t index, int intervals, const dd_ghost_hits& hits) {
    while (intervals-- > 0) index = dd_icache_move(budget, index, &hits);
    return index;
  };
  const uint64_t start = dd_icache_start(budget), floor = budget / 16;
  EXPECT_EQ(after(start, 16, {0, 300, 1024}), floor);
  EXPECT_EQ(after(floor, 16, {300, 0, 1024}), budget - floor);
  EXPECT_EQ(after(start, 100, {0, 0, 1024}), start);
  EXPECT_GT(after(start, 1, {0, 1, 1024}), start - budget / 200);
  EXPECT_GT(after(start, 1, {200, 500, 1024}), start - budget / 500) << "nearly even hits";
}

TEST(Memory, SharesAddUpToTheSettingAndNoneIsEmpty) {
  for_seeds(500, [](Random& random) {
    const uint64_t memory = kSmallestMemory + any_size(random, 50);
    const dd_memory_shares of = dd_share_memory(memory);
    const std::array parts{of.metadata, of.summaries,    of.caches,      of.samples, of.neighbours,
                           of.locality, of.index_ghosts, of.read_ghosts, of.heat};
    EXPECT_EQ(std::reduce(parts.begin(), parts.end()), memory);
    EXPECT_GE(std::ranges::min(parts), DD_BLOCK_SIZE);
    EXPECT_GT(of.caches, memory / 2);
    EXPECT_LT(of.caches, memory);
    EXPECT_LT(of.locality, memory / 20);
  });
}

TEST(Memory, AutoFollowsTheDeviceWithinASixteenthOfRam) {
  constexpr uint64_t kTiB = 1ULL << 40;
  EXPECT_EQ(dd_auto_memory(kTiB, 64ULL << 30), 256 << 20);
  EXPECT_EQ(dd_auto_memory(100 * kTiB, 8ULL << 30), 512 << 20);
  EXPECT_EQ(dd_auto_memory(1 << 30, kTiB), 64 << 20);
  for_seeds(500, [](Random& random) {
    const uint64_t device = any_size(random, 56), ram = any_size(random, 50);
    const uint64_t memory = dd_auto_memory(device, ram);
    EXPECT_EQ(memory % (1 << 20), 0);
    EXPECT_GE(memory, 64 << 20);
    EXPECT_LE(memory, std::max<uint64_t>(ram / 16, 64 << 20));
    EXPECT_LE(memory, dd_auto_memory(2 * device, 2 * ram));
  });
}

TEST(Credit, RisesOnlyForMetadataGhostsAndLeavesTheOthersAnEighth) {
  for_seeds(2000, [](Random& random) {
    const uint64_t budget = dd_share_memory(kSmallestMemory + any_size(random, 50)).caches;
    const uint64_t most = budget - budget / 8, credit = random() % (most + 1);
    const uint64_t loan = random() % 4 == 0 ? 0 : random() % (credit + 1);
    const dd_ghost_hits hits{any_size(random, 30), any_size(random, 30), any_size(random, 30),
                             any_size(random, 30)};
    const uint64_t after = dd_credit_move(budget, credit, loan, &hits);
    const uint64_t rival = std::max(hits.index, hits.reads);
    EXPECT_LE(dd_credit_start(budget), most);
    if (8 * hits.metadata > rival) {
      EXPECT_GE(after, credit);
      EXPECT_LE(after, std::min(most, credit + budget / 16));
    } else if (8 * hits.metadata == rival || loan == 0) {
      EXPECT_EQ(after, credit);
    } else {
      EXPECT_LE(after, loan);
      EXPECT_GE(after + budget / 16, loan);
    }
  });
}

TEST(Credit, CrossesItsRangeInFewIntervals) {
  const uint64_t budget = dd_share_memory(kSmallestMemory).caches;
  const auto after = [&](uint64_t credit, const dd_ghost_hits& hits) {
    for (int i = 0; i < 16; ++i) credit = dd_credit_move(budget, credit, credit, &hits);
    return credit;
  };
  EXPECT_EQ(after(0, {0, 0, 1024, 300}), budget - budget / 8);
  EXPECT_EQ(after(budget - budget / 8, {0, 300, 1024, 0}), 0);
}

TEST(Prediction, SettlesOnAConstantFollowsARampAndForgetsABurst) {
  dd_trend steady{}, rising{};
  uint64_t level = 0, ramp = 0;
  for (uint64_t i = 0; i < 100; ++i) {
    level = dd_predict(&steady, (1ULL << 40) - 1);
    ramp = dd_predict(&rising, 50 * i);
  }
  EXPECT_NEAR(level, 1ULL << 40, 1ULL << 28);
  EXPECT_NEAR(ramp, 5000, 5);
  // The trend overshoots below zero, which must not wrap around.
  for (int i = 0; i < 100; ++i) EXPECT_LT(level = dd_predict(&steady, 0), 1ULL << 40);
  EXPECT_LT(level, 1ULL << 28);
}

TEST(Streams, AWeightGrowsWithDuplicatesAndNeitherVanishesNorWraps) {
  EXPECT_GT(dd_stream_weight(0, 0), 0);
  EXPECT_GT(dd_stream_weight(100, 200), 10 * dd_stream_weight(0, 800));
  for_seeds(500, [](Random& random) {
    const uint64_t duplicates = any_size(random, 40), blocks = any_size(random, 40);
    EXPECT_GE(dd_stream_weight(2 * duplicates, blocks), dd_stream_weight(duplicates, blocks));
  });
}

TEST(Streams, OnlyOneThatWasSampledEnoughAndHardlyRepeatsLacksLocality) {
  const auto lacks = [](uint64_t sampled, uint64_t repeats) {
    const dd_locality_sample sample{sampled << 3, sampled, sampled - repeats};
    return dd_lacks_locality(&sample, 3);
  };
  EXPECT_TRUE(lacks(1000, 0));
  EXPECT_TRUE(lacks(1000, 5));
  EXPECT_FALSE(lacks(1000, 20));
  EXPECT_FALSE(lacks(20, 0));
  // Streams of unique data do not keep each other out.
  EXPECT_FALSE(dd_is_outweighed(dd_stream_weight(0, 1000), dd_stream_weight(0, 8000)));
  EXPECT_TRUE(dd_is_outweighed(dd_stream_weight(0, 8000), dd_stream_weight(800, 1000)));
}

TEST(Streams, EvictionDividesAFullIndexByWeightWhoeverWritesFastest) {
  const std::array<__u32, 4> weights{10, 300, 100, 900};
  std::array<__u32, 4> entries{};
  EXPECT_EQ(dd_choose_victim(entries.data(), weights.data(), 4), -1);
  entries[0] = 4100;
  for (unsigned i = 0; i < 60000; ++i) {
    --entries.at(dd_choose_victim(entries.data(), weights.data(), 4));
    ++entries[i % 10 < 8 ? 0 : i % 10 - 7];
  }
  EXPECT_NEAR(entries[0], 100, 10);
  EXPECT_NEAR(entries[1], 3000, 10);
  EXPECT_NEAR(entries[2], 1000, 10);
  EXPECT_EQ(entries[3], 0);
}

struct Recent : dd_recent {
  Recent(uint64_t bytes, uint64_t span) : dd_recent{}, memory(bytes / sizeof(__u32)) {
    dd_recent_init(this, memory.data(), bytes, span);
  }

  std::vector<__u32> memory;
};

TEST(Recent, ABucketIsAListOfTheEightKeysUsedLast) {
  for_seeds(20, [](Random& random) {
    Recent recent(8 * sizeof(__u32), 8);
    std::vector<uint64_t> model;
    for (int i = 0; i < 500; ++i) {
      const uint64_t key = random() % 14;
      const bool was_there = std::erase(model, key) != 0, adding = random() % 4 != 0;
      ASSERT_EQ((adding ? dd_recent_add : dd_recent_remove)(&recent, key), was_there);
      if (adding) model.push_back(key);
      if (model.size() > 8) model.erase(model.begin());
    }
  });
}

TEST(Recent, SamplesNeighbouringBlocksEvenlyAndReachesBackOverItsSpan) {
  constexpr uint64_t kSpan = 1 << 16;
  Recent recent(8192, kSpan);
  ASSERT_EQ(recent.level, 5);
  const auto count = [&](auto operation, uint64_t first, uint64_t end) {
    unsigned found = 0;
    for (uint64_t key = first; key < end; ++key) {
      found += dd_recent_samples(&recent, key) && operation(&recent, key) ? 1 : 0;
    }
    return found;
  };
  EXPECT_EQ(count(dd_recent_add, 0, 4 * kSpan), 0);
  EXPECT_EQ(count(dd_recent_remove, 0, kSpan), 0);
  EXPECT_NEAR(count(dd_recent_remove, 3 * kSpan + kSpan / 2, 4 * kSpan), 1024, 100);
}

struct Hints : dd_hints {
  explicit Hints(uint64_t entries) : dd_hints{}, memory(entries) {
    dd_hints_init(this, memory.data(), entries * sizeof(__u64));
  }
  int64_t page_of(uint64_t fingerprint) const {
    __u64 page = 0;
    return dd_sample_find(this, fingerprint, &page) ? static_cast<int64_t>(page) : -1;
  }

  std::vector<__u64> memory;
};

TEST(Samples, NameTheLatestPageAndAreWithdrawnOnlyForIt) {
  constexpr int64_t kLastPage = (1LL << DD_ENTRY_BLOCK_BITS) / DD_FINGERPRINT_SLOTS - 1;
  Hints samples(64);
  for (const uint64_t fingerprint : {0, 1, 7}) {
    EXPECT_EQ(samples.page_of(fingerprint), -1);
    dd_sample_offer(&samples, fingerprint, 0);
    EXPECT_EQ(samples.page_of(fingerprint), 0);
    dd_sample_offer(&samples, fingerprint, kLastPage);
    dd_sample_withdraw(&samples, fingerprint, 0);
    EXPECT_EQ(samples.page_of(fingerprint), kLastPage);
    dd_sample_withdraw(&samples, fingerprint, kLastPage);
    EXPECT_EQ(samples.page_of(fingerprint), -1);
  }
}

TEST(Samples, FillTheTableAndFavourNoAge) {
  for_seeds(3, [](Random& random) {
    std::vector<uint64_t> fingerprints(100000);
    std::ranges::generate(fingerprints, [&] { return random() >> 8; });
    Hints forwards(2048), backwards(2048);
    for (size_t i = 0, j = fingerprints.size(); j-- > 0; ++i) {
      dd_sample_offer(&forwards, fingerprints[i], i);
      dd_sample_offer(&backwards, fingerprints[j], j);
    }
    std::array<int, 4> by_age{};
    for (size_t i = 0; i < fingerprints.size(); ++i) {
      const int64_t page = forwards.page_of(fingerprints[i]);
      ASSERT_EQ(page, backwards.page_of(fingerprints[i]));
      by_age.at(i / 25000) += page == static_cast<int64_t>(i) ? 1 : 0;
    }
    EXPECT_EQ(std::reduce(by_age.begin(), by_age.end()), 2048);
    for (const int kept : by_age) EXPECT_NEAR(kept, 512, 80);
    // Each false hit would make unique data wait for a read.
    int false_hits = 0;
    for (int i = 0; i < 100000; ++i) false_hits += forwards.page_of(random() >> 8) != -1 ? 1 : 0;
    EXPECT_LE(false_hits, 1);
  });
}

TEST(Neighbours, KeepThePagesLoadedLastAndTheLatestBlockOfEach) {
  constexpr uint64_t kLastBlock = DD_ENTRY_LOST - 1, kAdded = 100000;
  Hints neighbours(dd_share_memory(kSmallestMemory).neighbours / sizeof(__u64));
  for (uint64_t key = 1; key <= kAdded; ++key) dd_neighbour_add(&neighbours, key, kLastBlock - key);
  for (uint64_t key = 1; key <= 2 * DD_FINGERPRINT_SLOTS; ++key) {
    ASSERT_EQ(dd_neighbour_find(&neighbours, key), 0);
    ASSERT_EQ(dd_neighbour_find(&neighbours, kAdded - key), kLastBlock - (kAdded - key));
  }
  dd_neighbour_add(&neighbours, kAdded, 300);
  EXPECT_EQ(dd_neighbour_find(&neighbours, kAdded), 300);
}

TEST(Ghosts, SampleTheirSpanAndNameEachPageOnce) {
  constexpr uint64_t kSpan = 1 << 16;
  std::vector<__u64> memory(2048);
  dd_ghosts ghosts{};
  dd_ghosts_init(&ghosts, memory.data(), memory.size() * sizeof(__u64), kSpan);
  for_seeds(1, [&](Random& random) {
    std::vector<uint64_t> fingerprints(4 * kSpan);
    std::ranges::generate(fingerprints, [&] { return random() >> 8; });
    for (size_t i = 0; i < fingerprints.size(); ++i) dd_ghost_add(&ghosts, fingerprints[i], i);
    const auto take = [&](size_t first, size_t end) {
      uint64_t found = 0;
      for (size_t i = first; i < end; ++i) {
        __u64 page = i;
        found += dd_ghost_take(&ghosts, fingerprints[i], &page) ? 1 : 0;
        EXPECT_EQ(page, i);
      }
      return found << ghosts.level;
    };
    EXPECT_LT(take(0, kSpan), kSpan / 100);
    EXPECT_NEAR(take(4 * kSpan - kSpan / 2, 4 * kSpan), kSpan / 2.0, kSpan / 20.0);
    EXPECT_EQ(take(4 * kSpan - kSpan / 2, 4 * kSpan), 0);
  });
}

// Which of the `distinct` blocks so far a duplicate repeats, from a number in [0, 1).
struct Skew {
  const char* name;
  double (*choose)(double unit, double distinct);
};

constexpr std::array<Skew, 5> kSkews{{
    {"Uniform", [](double unit, double distinct) { return unit * distinct; }},
    {"Zipf", [](double unit, double distinct) { return std::pow(distinct + 1, unit) - 1; }},
    {"Latest", [](double unit, double distinct) { return distinct - std::pow(distinct, unit); }},
    {"HotSpot", [](double unit, double distinct) { return unit * std::min(distinct, 200.0); }},
    {"OneBlock", [](double, double) { return 0.0; }},
}};

class Locality : public testing::TestWithParam<Skew> {};

INSTANTIATE_TEST_SUITE_P(, Locality, testing::ValuesIn(kSkews),
                         [](const auto& test) { return test.param.name; });

// The sketch is as the module makes it with the least memory, and the interval one index's worth.
TEST_P(Locality, IsEstimatedWithinFivePointsOfTheExactShare) {
  const dd_memory_shares shares = dd_share_memory(kSmallestMemory);
  const uint64_t blocks = shares.caches / kIndexEntryBytes;
  for_seeds(4, [&](Random& random) {
    for (const unsigned percent : {0, 10, 25, 50, 75, 90, 99}) {
      Recent recent(shares.locality, 8 * blocks);
      const uint64_t first_key = random() >> 9;
      uint64_t distinct = 0;
      dd_locality_sample sample{};
      for (; sample.blocks < blocks; ++sample.blocks) {
        const double unit = std::ldexp(random() >> 11, -53);
        const bool repeats = distinct != 0 && random() % 100 < percent;
        const uint64_t key =
            first_key +
            (repeats ? static_cast<uint64_t>(GetParam().choose(unit, distinct)) : distinct++);
        if (!dd_recent_samples(&recent, key)) continue;
        ++sample.sampled;
        sample.sampled_new += dd_recent_add(&recent, key) ? 0 : 1;
      }
      EXPECT_NEAR(100.0 * dd_estimate_locality(&sample, recent.level) / DD_SHARE_ONE,
                  100.0 * (blocks - distinct) / blocks, 5);
    }
  });
}

TEST(LocalityEstimate, IsAShareWhateverTheSample) {
  for_seeds(2000, [](Random& random) {
    const uint64_t blocks = any_size(random, 40), sampled = random() % (blocks + 1);
    const dd_locality_sample sample{blocks, sampled, random() % (sampled + 1)};
    EXPECT_LE(dd_estimate_locality(&sample, random() % 17), DD_SHARE_ONE);
  });
}

}  // namespace
