// SPDX-License-Identifier: GPL-2.0-or-later
// The order in which a tail is emptied, against a module that remembers one group's moves.
#include "shrink/evacuate.hpp"

#include <fmt/format.h>
#include <gtest/gtest.h>

#include <map>
#include <random>
#include <set>
#include <sstream>

namespace dedup::shrink {
namespace {

constexpr uint64_t kLimit = DD_GROUP_BLOCKS + 1000;
constexpr uint64_t kSize = 3000;

class Evacuation : public testing::Test {
 protected:
  // The same few slots of several groups, so that a forward which is still needed would be lost.
  void scatter(uint64_t first, uint64_t count) {
    for (uint64_t at = first; at < first + count;) {
      const uint64_t physical = (1 + random_() % 4) * DD_GROUP_BLOCKS + 900 + random_() % 300;
      for (uint64_t i = 0, length = 1 + random_() % 9; i < length; ++i) map_[at++] = physical + i;
    }
  }

  void expect_emptied_with_all_sharing(size_t most_referrers) {
    evacuate_data(pass::Primitives("v", [this](const std::string& text) { return answer(text); }),
                  PhysicalBlock(kLimit), most_referrers);
    for (const auto& [logical, physical] : map_) ASSERT_LT(physical, kLimit) << logical;
    EXPECT_FALSE(copied_.empty());
    EXPECT_EQ(copies_, copied_.size());
  }

  std::map<uint64_t, uint64_t> map_;
  std::function<void()> after_step_ = [] {};
  uint64_t limit_ = kLimit;
  uint64_t cloned_ = 0;
  unsigned searches_ = 0;

 private:
  std::string answer(const std::string& message) {
    std::istringstream words(message);
    std::string verb;
    words >> verb;
    if (verb == "stats")
      return fmt::format("logical_blocks {}\nblocks_cloned {}\n", kSize, cloned_);
    if (verb == "uuid") return "abc\n";
    if (verb == "sizes") return fmt::format("{} {} 0 {}\n", kSize, 6 * DD_GROUP_BLOCKS, limit_);
    if (verb == "beyond") return "1 0 0\nnext 0\n";
    if (verb == "referrers") return list_referrers(words);
    for (uint64_t first = 0, count = 0; words >> first >> count;) {
      for (uint64_t at = first; at < first + count; ++at) move(map_.at(at));
    }
    after_step_();
    return "";
  }

  std::string list_referrers(std::istream& words) {
    uint64_t at = 0, count = 0, first = 0, blocks = 0;
    words >> at >> count >> first >> blocks;
    if (at == 0) ++searches_;
    const auto is_wanted = [&](uint64_t logical) {
      return map_.contains(logical) && map_[logical] - first < blocks;
    };
    std::string reply;
    for (const uint64_t end = at + std::min<uint64_t>(count, 100); at < end; ++at) {
      if (!is_wanted(at)) continue;
      const uint64_t start = at;
      while (at + 1 < end && is_wanted(at + 1) && map_[at + 1] == map_[at] + 1) ++at;
      reply += fmt::format("{} {} {}\n", start, map_[start], at + 1 - start);
    }
    return reply + fmt::format("next {}\n", at);
  }

  void move(uint64_t& physical) {
    if (physical < limit_) return;
    auto& [from, to] = forwards_[physical % DD_GROUP_BLOCKS];
    if (std::exchange(from, physical) != physical) to = ++copies_;
    copied_.insert(std::exchange(physical, to));
  }

  std::minstd_rand random_{1};
  std::map<uint64_t, std::pair<uint64_t, uint64_t>> forwards_;
  std::set<uint64_t> copied_;
  uint64_t copies_ = 0;
};

TEST_F(Evacuation, ReadsTheMapOnceIfAllFitsInMemory) {
  scatter(0, 2000);
  expect_emptied_with_all_sharing(4096);
  // The second finds nothing.
  EXPECT_EQ(searches_, 2);
}

TEST_F(Evacuation, KeepsAllSharingInLittleMemory) {
  scatter(0, 2000);
  expect_emptied_with_all_sharing(32);
  EXPECT_GT(searches_, 10);
}

TEST_F(Evacuation, ABlockMayHaveMoreAddressesThanFitInMemory) {
  scatter(0, 500);
  for (uint64_t at = 1000; at < 1400; ++at) map_[at] = 2 * DD_GROUP_BLOCKS + 1100;
  expect_emptied_with_all_sharing(32);
}

TEST_F(Evacuation, ASnapshotThatIsTakenMeanwhileStaysShared) {
  scatter(0, 1000);
  after_step_ = [this] {
    for (; cloned_ < 1000; ++cloned_) map_[2000 + cloned_] = map_[cloned_];
  };
  expect_emptied_with_all_sharing(4096);
}

TEST_F(Evacuation, EndsIfAnotherCommandRaisesTheLimit) {
  scatter(0, 1000);
  after_step_ = [this] { limit_ = uint64_t{4} * DD_GROUP_BLOCKS; };
  EXPECT_THROW(expect_emptied_with_all_sharing(4096), Error);
}

}  // namespace
}  // namespace dedup::shrink
