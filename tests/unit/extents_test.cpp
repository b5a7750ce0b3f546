// SPDX-License-Identifier: GPL-2.0-or-later
// Leaves as extents, the quick check of a map page, and the estimate of what summaries take.
#include <dm-dedup/extents.h>
#include <dm-dedup/validate.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <functional>
#include <random>

#include "base/blocks.hpp"
#include "estimate/summaries.hpp"

namespace dedup {
namespace {

using Entries = std::vector<uint64_t>;

Block leaf_of(const Entries& entries) {
  Block page{};
  for (unsigned slot = 0; slot < entries.size(); ++slot)
    dd_map_set(page.data(), slot, entries[slot]);
  return page;
}

// Runs of holes, of lost entries, and of blocks below `end`, some of which reach it.
Entries random_entries(std::mt19937_64& random, uint64_t end) {
  const uint64_t longest = 1 << random() % 11;
  Entries entries;
  while (entries.size() < DD_MAP_SLOTS) {
    const uint64_t length = 1 + random() % std::min(longest, end - 1);
    const uint64_t first = std::array<uint64_t, 6>{0,
                                                   DD_ENTRY_LOST,
                                                   1,
                                                   end - length,
                                                   1 + random() % (end - length),
                                                   1 + random() % (end - length)}[random() % 6];
    for (uint64_t i = 0; i < length; ++i)
      entries.push_back(dd_entry_has_block(first) ? first + i : first);
  }
  entries.resize(DD_MAP_SLOTS);
  return entries;
}

// By the definition.
unsigned extent_length(const Entries& entries, unsigned slot) {
  const bool maps = dd_entry_has_block(entries[slot]);
  unsigned length = 1;
  while (slot + length < DD_MAP_SLOTS && dd_entry_has_block(entries[slot + length]) == maps &&
         entries[slot + length] == entries[slot] + (maps ? length : 0)) {
    ++length;
  }
  return length;
}

dd_extents expect_round_trip(const Entries& entries) {
  const Block leaf = leaf_of(entries);
  const dd_extents shape = dd_extents_measure(leaf.data());
  constexpr uint8_t kGuard = 0xa5;
  std::vector<uint8_t> bytes(dd_extents_size(shape) + 8, kGuard);
  auto* packed = reinterpret_cast<dd_extents*>(bytes.data());
  dd_extents_pack(leaf.data(), shape, packed);
  EXPECT_EQ(std::count(bytes.end() - 8, bytes.end(), kGuard), 8);
  unsigned count = 0;
  for (unsigned slot = 0, left = 0; slot < DD_MAP_SLOTS && !testing::Test::HasFailure();
       ++slot, --left) {
    if (left == 0) {
      left = extent_length(entries, slot);
      ++count;
    }
    const dd_extent found = dd_extents_find(packed, slot);
    EXPECT_EQ(found.entry, entries[slot]) << "slot " << slot;
    EXPECT_EQ(found.length, left) << "slot " << slot;
  }
  EXPECT_EQ(shape.count, count);
  return shape;
}

TEST(LeafExtents, GiveBackEveryEntryOfAnyLeaf) {
  for (unsigned seed = 1; seed <= 600 && !HasFailure(); ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    std::mt19937_64 random(seed);
    Entries entries = random_entries(random, seed % 3 == 0 ? DD_ENTRY_LOST : 4ULL << random() % 42);
    // Lost entries need the widest fields.
    if (seed % 3 == 1) std::ranges::replace(entries, DD_ENTRY_LOST, 0);
    expect_round_trip(entries);
  }
}

TEST(LeafExtents, AreNoWiderThanTheirHighestBlockNeeds) {
  for (const auto& [entry, width] : std::map<uint64_t, unsigned>{{1, 4},
                                                                 {(1 << 23) - 1, 4},
                                                                 {1 << 23, 5},
                                                                 {(1ULL << 31) - 1, 5},
                                                                 {1ULL << 31, 6},
                                                                 {(1ULL << 39) - 1, 6},
                                                                 {1ULL << 39, 7},
                                                                 {DD_ENTRY_LOST, 7}}) {
    Entries entries(DD_MAP_SLOTS);
    entries.back() = entry;
    EXPECT_EQ(expect_round_trip(entries).width, width) << entry;
  }
}

TEST(LeafExtents, NeitherRunFromTheLastBlockIntoLostNorFromAHoleIntoTheFirst) {
  Entries entries{DD_ENTRY_LOST - 2, DD_ENTRY_LOST - 1, DD_ENTRY_LOST, DD_ENTRY_LOST, 0, 1, 2};
  entries.resize(DD_MAP_SLOTS);
  EXPECT_EQ(expect_round_trip(entries).count, 5);
  EXPECT_EQ(expect_round_trip(Entries(DD_MAP_SLOTS, DD_ENTRY_LOST)).count, 1);
  EXPECT_EQ(expect_round_trip(Entries(DD_MAP_SLOTS, 9)).count, DD_MAP_SLOTS);
  EXPECT_EQ(dd_extent_from(DD_ENTRY_LOST, 7).entry, DD_ENTRY_LOST);
  EXPECT_EQ(dd_extent_from(100, 511).entry, 611);
  EXPECT_EQ(dd_extent_from(100, 511).length, 1);
}

TEST(MapPage, IsEmptyWhateverItsTrailersButNotWithAnyEntry) {
  Block page{};
  dd_page_seal(page.data(), 1, 5000, {7, DD_KIND_MAP, 0});
  EXPECT_TRUE(dd_map_page_is_empty(page.data()));
  for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
    dd_map_set(page.data(), slot, slot % 2 == 0 ? 1 : DD_ENTRY_LOST);
    EXPECT_FALSE(dd_map_page_is_empty(page.data())) << slot;
    dd_map_set(page.data(), slot, 0);
  }
}

// Sound runs near the places where usable blocks end, and now and then a step too far.
Entries entries_near_edges(std::mt19937_64& random, const dd_geometry& geometry, dd_page_id id) {
  const std::array<uint64_t, 6> edges{DD_HEAD_BLOCKS,      DD_BACKUP_SUPER_BLOCK, DD_GROUP_BLOCKS,
                                      2 * DD_GROUP_BLOCKS, geometry.data_blocks,  DD_ENTRY_LOST};
  Entries entries(DD_MAP_SLOTS);
  const uint64_t careless = random() % (2 * DD_MAP_SLOTS);
  uint64_t entry = 0;
  for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
    entry = random() % 8 != 0 ? entry + 1 : edges.at(random() % edges.size()) - 4 + random() % 8;
    if (dd_is_ledger_page(id) && slot != careless)
      entry = id.index * DD_MAP_SLOTS + slot - DD_LEDGER_BASE;
    const bool is_sound = dd_map_entry_fault(&geometry, id, slot, entry) == nullptr;
    if (is_sound || (slot >= careless && slot < careless + 16)) entries[slot] = entry;
  }
  return entries;
}

TEST(MapPage, HasTheFaultOfItsFirstFaultyEntry) {
  unsigned faulty = 0;
  constexpr unsigned kSeeds = 3000;
  for (unsigned seed = 1; seed <= kSeeds; ++seed) {
    std::mt19937_64 random(seed);
    const uint64_t kind = random() % 3;
    const uint64_t tail = kind == 2 ? 0 : random() % DD_GROUP_BLOCKS;
    const uint64_t data = std::max<uint64_t>(random() % 4 * DD_GROUP_BLOCKS + tail,
                                             kind == 2 ? DD_GROUP_BLOCKS : DD_MIN_DEVICE_BLOCKS);
    const dd_geometry geometry{4 * DD_MAP_SLOTS + random() % DD_MAP_SLOTS, data,
                               kind == 0 ? 0 : dd_min_metadata_blocks(data), kind == 2 ? 1U : 0U};
    dd_page_id id{random() % 6, DD_KIND_MAP, 0};
    if (seed % 7 == 0) id = {0, DD_KIND_MAP, 1};
    if (seed % 11 == 0) id = {DD_LEDGER_BASE / DD_MAP_SLOTS + random() % 100, DD_KIND_MAP, 0};
    const Entries entries = entries_near_edges(random, geometry, id);
    const char* first = nullptr;
    for (unsigned slot = 0; slot < DD_MAP_SLOTS && first == nullptr; ++slot)
      first = dd_map_entry_fault(&geometry, id, slot, entries[slot]);
    ASSERT_STREQ(dd_map_page_fault(&geometry, id, leaf_of(entries).data()), first)
        << "seed " << seed;
    faulty += first != nullptr ? 1 : 0;
  }
  EXPECT_GT(faulty, kSeeds / 5);
  EXPECT_LT(faulty, kSeeds / 5 * 4);
}

// Stores contents in order, where 0 is zeros, and compares the prediction with the leaves.
void expect_breaks_within(const Entries& contents, double least, double most) {
  MapShaper shaper(1 << 12);
  std::map<uint64_t, uint64_t> stored;
  uint64_t breaks = 0;
  uint64_t leaves = 0;
  for (uint64_t first = 0; first < contents.size(); first += DD_MAP_SLOTS) {
    Entries entries(DD_MAP_SLOTS);
    for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
      const uint64_t content = contents.at(first + slot);
      if (content == 0) continue;
      entries[slot] = stored.try_emplace(content, stored.size() + 1).first->second;
      shaper.add(first + slot, std::minstd_rand(content)() * 0x9e3779b97f4a7c15);
    }
    const Block leaf = leaf_of(entries);
    breaks += dd_extents_measure(leaf.data()).count - 1;
    leaves += dd_map_page_is_empty(leaf.data()) ? 0 : 1;
  }
  const MapShape shape = shaper.finish(stored.size());
  EXPECT_EQ(shape.leaves, leaves);
  EXPECT_GE(shape.breaks, least * static_cast<double>(breaks));
  EXPECT_LE(shape.breaks, most * static_cast<double>(breaks));
}

TEST(MapShape, FollowsTheExtentsThatTheDataWouldHave) {
  constexpr uint64_t kBlocks = 64 * DD_MAP_SLOTS;
  const auto series = [](const std::function<uint64_t(uint64_t)>& content) {
    Entries contents;
    for (uint64_t at = 0; at < kBlocks; ++at) contents.push_back(content(at));
    return contents;
  };
  std::mt19937_64 random(1);
  expect_breaks_within(series([](uint64_t at) { return 1 + at; }), 0, 0);
  expect_breaks_within(series([](uint64_t at) { return at % 256 == 9 ? at : 0; }), 0.99, 1);
  expect_breaks_within(series([](uint64_t) { return 7; }), 0.99, 1.01);
  Entries third =
      series([&](uint64_t at) { return 1 + (at > 0 && random() % 3 == 0 ? random() % at : at); });
  expect_breaks_within(third, 0.8, 1.4);
  // A copy has the breaks of its original.
  const Entries copy = third;
  third.insert(third.end(), copy.begin(), copy.end());
  expect_breaks_within(third, 0.8, 1.4);
}

TEST(MapShape, ATebibyteNeedsLittleInOrderAndMuchIfScattered) {
  MapShape shape{.leaves = 1 << 19, .shelves = 1 << 13, .stored_blocks = 1 << 28};
  EXPECT_EQ(shape.summary_bytes(), 9 << 19);
  EXPECT_EQ(shape.memory_needed(), 7 << 20);
  shape.breaks = 4 * shape.leaves;
  EXPECT_EQ(shape.summary_bytes(), (9 + 64) << 19);
  shape.breaks = 300 * shape.leaves;
  shape.shared_pages = 1 << 18;
  EXPECT_EQ(shape.summary_bytes(), ((9 + 2048) << 19) + ((9 + 192) << 18));
  EXPECT_NEAR(shape.memory_needed(), shape.summary_bytes() / 0.66, 8 << 20);
}

}  // namespace
}  // namespace dedup
