// SPDX-License-Identifier: GPL-2.0-or-later
// The arithmetic of `du`, against models. What needs the kernel is in tests/guest/cases/files.sh.
#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>
#include <map>
#include <random>
#include <set>

#include "base/error.hpp"
#include "files/claims.hpp"
#include "files/footprint.hpp"
#include "files/tree.hpp"

namespace dedup::files {
namespace {

using Units = std::set<uint64_t>;

SpanVisitor gather_into(Units& units) {
  return [&units](Span span) {
    for (uint64_t unit = span.start; unit < span.end; ++unit) units.insert(unit);
  };
}

TEST(Files, RecordsComeBackSortedHoweverFewFitInMemory) {
  std::mt19937_64 random(1);
  for (const size_t most : {1, 7, 100, 1000}) {
    for (const size_t count : {0, 1, 100, 701}) {
      Sorted<uint64_t> sorted(most);
      std::vector<uint64_t> expected(count);
      for (uint64_t& value : expected) sorted.add(value = random() % 300);
      std::ranges::sort(expected);
      for (int round = 0; round < 2; ++round) {
        std::vector<uint64_t> found;
        for (auto reader = sorted.read(); const auto value = reader.next();)
          found.push_back(*value);
        ASSERT_EQ(found, expected) << most << " of " << count;
      }
    }
  }
}

TEST(Files, AFolderThatTakesNoOverflowIsNamed) {
  const std::string before = testing::TempDir();
  setenv("TMPDIR", "/proc/none", 1);
  Sorted<uint64_t> sorted(1);
  sorted.add(1);
  EXPECT_THROW(sorted.add(2), Error);
  setenv("TMPDIR", before.c_str(), 1);
}

// Some of each file's names are removed.
TEST(Files, SpaceIsReleasedWithTheLastNameOfItsLastOwner) {
  for (unsigned seed = 0; seed < 200; ++seed) {
    std::mt19937_64 random(seed);
    std::vector<std::pair<Claim, uint32_t>> extents;
    std::map<uint64_t, unsigned> owners;
    for (uint64_t inode = 1; inode < 8; ++inode) {
      const uint32_t names = 1 + random() % 3;
      const uint32_t removed = random() % 2 != 0 ? names : random() % names;
      for (uint64_t offset = 0; offset < 4; ++offset) {
        const uint64_t place = random() % 24;
        extents.push_back({{place, place + 1, inode, offset, names}, removed});
        ++owners[place];
      }
    }
    Claims claims(5);
    Coverage census(5);
    Units expected_held;
    Units kept;
    for (auto& [claim, removed] : extents) {
      claim.is_shared = owners[claim.start] > 1;
      if (claim.is_shared != 0) census.add(claim.span());
      for (uint32_t name = 0; name < removed; ++name) claims.add(claim);
      if (removed != 0) expected_held.insert(claim.start);
      if (removed != claim.names) kept.insert(claim.start);
    }
    Units expected_released = expected_held;
    for (const uint64_t unit : kept) expected_released.erase(unit);
    Units held;
    Units released;
    claims.settle([&] { return &census; }, gather_into(held), gather_into(released));
    ASSERT_EQ(held, expected_held) << seed;
    ASSERT_EQ(released, expected_released) << seed;
  }
}

TEST(Files, TheCensusIsTakenOnlyIfItCanMatterAndNoReflinkIsReleasedWithoutIt) {
  Claims claims;
  Units held;
  Units released;
  unsigned asked = 0;
  const auto settle = [&] {
    claims.settle([&]() -> Coverage* { return ++asked, nullptr; }, gather_into(held),
                  gather_into(released));
  };
  claims.add({0, 4, 1, 0, 1, 1});
  settle();
  EXPECT_EQ(asked, 0);
  claims.add({2, 6, 2, 0, 1, 1});
  settle();
  EXPECT_EQ(asked, 1);
  EXPECT_EQ(held.size(), 6);
  EXPECT_TRUE(released.empty());
}

// A volume whose logical blocks point at random among few physical ones, or at nothing.
class RandomMap {
 public:
  static constexpr uint64_t kBlocks = 400;

  explicit RandomMap(std::mt19937_64& random) {
    for (uint64_t logical = 0; logical < kBlocks; ++logical) {
      const bool goes_on = entries.contains(logical - 1) && random() % 4 != 0;
      if (goes_on || random() % 2 != 0) {
        const uint64_t physical = goes_on ? entries[logical - 1] + 1 : 1 + random() % 300;
        ++counts[entries[logical] = physical];
      }
    }
  }

  void operator()(Span blocks, const ExtentVisitor& visit) const {
    Extent run{};
    for (auto at = entries.lower_bound(blocks.start); at != entries.lower_bound(blocks.end); ++at) {
      const Extent one{LogicalBlock(at->first), PhysicalBlock(at->second), 1,
                       counts.at(at->second)};
      if (run.physical && run.logical + run.blocks == one.logical &&
          *run.physical + run.blocks == one.physical && run.references == one.references) {
        ++run.blocks;
      } else if (const Extent done = std::exchange(run, one); done.blocks != 0) {
        visit(done);
      }
    }
    if (run.blocks != 0) visit(run);
  }

  std::map<uint64_t, uint64_t> entries;
  std::map<uint64_t, uint64_t> counts;
};

TEST(Files, ABlockIsFreedOnlyIfAllItsBytesAndAllItsSharersAreReleased) {
  constexpr uint64_t kQuarter = kBlockSize / 4;
  for (unsigned seed = 0; seed < 100; ++seed) {
    std::mt19937_64 random(seed);
    const RandomMap map(random);
    Footprint footprint;
    Units held;
    Units released;
    for (unsigned i = 0; i <= seed; ++i) {
      const uint64_t start = random() % (4 * RandomMap::kBlocks);
      const Span quarters{start, start + 1 + random() % 30};
      const Span bytes{quarters.start * kQuarter, quarters.end * kQuarter};
      // Free space is only released, and a file with another name only held.
      const unsigned fate = random() % 5;
      if (fate != 0) footprint.hold(bytes), gather_into(held)(quarters);
      if (fate != 1) footprint.release(bytes), gather_into(released)(quarters);
    }
    uint64_t mapped = 0;
    Units stored;
    std::map<uint64_t, uint64_t> left = map.counts;
    for (const auto& [logical, physical] : map.entries) {
      const auto quarters_in = [first = logical * 4](const Units& units) {
        return std::distance(units.lower_bound(first), units.lower_bound(first + 4));
      };
      if (quarters_in(held) == 0) continue;
      ++mapped;
      stored.insert(physical);
      if (quarters_in(released) == 4) --left[physical];
    }
    const uint64_t freed = std::erase_if(left, [](const auto& each) { return each.second == 0; });
    ASSERT_EQ(footprint.measure(std::cref(map)), (Figures{mapped, stored.size(), freed})) << seed;
  }
}

// Each logical block is a deleted file's, a kept file's, or in the filesystem's free space.
TEST(Files, WhatIsDeletedButNotTrimmedKeepsNoBlockAlive) {
  for (unsigned seed = 0; seed < 50; ++seed) {
    std::mt19937_64 random(seed);
    const RandomMap map(random);
    Footprint files;
    Coverage free_bytes;
    std::map<uint64_t, uint64_t> after_trim = map.counts;
    std::map<uint64_t, uint64_t> after_both = map.counts;
    unsigned fate = 0;
    for (uint64_t logical = 0; logical < RandomMap::kBlocks; ++logical) {
      if (random() % 4 == 0) fate = random() % 3;
      const Span bytes{logical * kBlockSize, (logical + 1) * kBlockSize};
      if (fate == 0) continue;
      fate == 1 ? free_bytes.add(bytes) : (files.hold(bytes), files.release(bytes));
      if (!map.entries.contains(logical)) continue;
      --after_both[map.entries.at(logical)];
      if (fate == 1) --after_trim[map.entries.at(logical)];
    }
    const auto freed = [](const auto& counts) -> uint64_t {
      return std::ranges::count_if(counts, [](const auto& each) { return each.second == 0; });
    };
    Leftovers leftovers(free_bytes, std::cref(map));
    ASSERT_EQ(leftovers.freed(), freed(after_trim)) << seed;
    ASSERT_EQ(files.measure(std::cref(map), {&leftovers}).freed,
              freed(after_both) - freed(after_trim))
        << seed;

    // With the device that has the free space, nothing counts twice.
    files.hold({0, RandomMap::kBlocks / 2 * kBlockSize});
    files.release({0, RandomMap::kBlocks / 2 * kBlockSize});
    Coverage inside;
    inside.add({0, RandomMap::kBlocks / 4 * kBlockSize});
    Leftovers covered(inside, std::cref(map));
    ASSERT_EQ(files.measure(std::cref(map), {&covered}), files.measure(std::cref(map))) << seed;
  }
}

TEST(Files, OnlyWhatIsHeldIsKnownDuringARecount) {
  Footprint footprint;
  footprint.hold({0, 8 * kBlockSize});
  footprint.release({0, 8 * kBlockSize});
  const Figures figures = footprint.measure([](Span, const ExtentVisitor& visit) {
    visit({LogicalBlock(2), PhysicalBlock(500), 3, 0});
  });
  EXPECT_EQ(figures, (Figures{3, std::nullopt, std::nullopt}));
}

TEST(Files, AWalkFollowsNoLinkPassesTheLongestPathAndSaysWhereItStops) {
  std::string top = testing::TempDir() + "tree-XXXXXX";
  ASSERT_NE(mkdtemp(top.data()), nullptr);
  std::filesystem::create_symlink(".", top + "/loop");
  std::ofstream(top + "/\n\xff").close();
  FileDescriptor folder(open(top.c_str(), O_RDONLY));
  for (int depth = 0; depth < 520; ++depth) {
    ASSERT_EQ(mkdirat(folder.get(), "a-long-name", 0700), 0);
    folder = FileDescriptor(openat(folder.get(), "a-long-name", O_RDONLY));
  }
  std::set<std::string> met;
  std::vector<std::string> failures;
  walk_tree(AT_FDCWD, top, "top/",
            {[&](const Entry& entry) { return met.insert(entry.path).second; },
             [&](const std::string&, const std::string& reason) { failures.push_back(reason); }});
  EXPECT_EQ(std::system(("rm -r '" + top + "'").c_str()), 0);
  EXPECT_EQ(met.size(), 3 + 512);
  EXPECT_TRUE(met.contains("top/\n\xff"));
  EXPECT_EQ(failures, std::vector<std::string>{"It lies more than 512 folders deep"});
}

}  // namespace
}  // namespace dedup::files
