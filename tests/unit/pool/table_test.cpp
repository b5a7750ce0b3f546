// SPDX-License-Identifier: GPL-2.0-or-later
// The table of disks, the places of their ranges, and their names.
#include "pool/table.hpp"

#include <dm-dedup/layout.h>
#include <gtest/gtest.h>

#include <random>

#include "../sparse_device.hpp"
#include "pool/names.hpp"
#include "pool/places.hpp"

namespace dedup::pool {
namespace {

constexpr uint64_t kGib = DD_DISK_ALIGNMENT;
constexpr uint64_t kReadBlocks = 8;
constexpr uint64_t kSecondCopy = DD_DISK_TABLE_BLOCKS / 2;

const DataWalk kNoData = [](Area, const AreaVisitor&) {};

class TableTest : public testing::Test {
 protected:
  Record add(const std::string& name, dd_disk_state state = DD_DISK_READY, uint64_t deed = 0,
             uint64_t blocks = 100) {
    Record record{.id = table.next_id(),
                  .state = state,
                  .deed = deed,
                  .area = choose_area(table, blocks, true, kNoData).value_or(Area{}),
                  .name = name};
    table.put(device, record);
    return record;
  }

  Table read() const { return Table(device, kReadBlocks); }

  void change_at_random(std::mt19937_64& random) {
    const auto& records = table.records();
    if (records.empty() || random() % 2 == 0) {
      add("d" + std::to_string(table.next_id()), DD_DISK_UNFINISHED, table.next_id() / 4);
      return;
    }
    Record record = std::next(records.begin(), random() % records.size())->second;
    record.state = record.state == DD_DISK_REMOVING ? DD_DISK_FREE
                   : random() % 3 == 0              ? DD_DISK_REMOVING
                                                    : DD_DISK_READY;
    record.quota = random();
    table.put(device, record);
  }

  SparseDevice device{"pool", DD_MAX_LOGICAL_BLOCKS};
  Table table;
};

TEST_F(TableTest, AnyMixOfOldAndNewSectorsIsTheTableBeforeOrAfterAChange) {
  for (uint64_t seed = 1; seed <= 80; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937_64 random(seed);
    SparseDevice durable = device;
    const auto before = table.records();
    std::vector<SparseDevice::Event> log;
    device.log = &log;
    change_at_random(random);
    device.log = nullptr;
    ASSERT_FALSE(log.back().block) << "The change was not flushed";
    for (size_t i = 0; i < log.size(); i += 2) {
      ASSERT_TRUE(log[i].block && !log[i + 1].block) << "Two writes share a flush";
      const uint64_t block = log[i].block.value_or(0);
      SparseDevice cut = durable;
      for (size_t at = 0; at < kBlockSize; at += DD_SECTOR_SIZE) {
        if (random() % 2 == 0) memcpy(&cut.content[block][at], &log[i].content[at], DD_SECTOR_SIZE);
      }
      Table found(cut, kReadBlocks);
      ASSERT_EQ(found.lost_slots() + found.damaged_slots(), 0);
      ASSERT_TRUE(found.records() == before || found.records() == table.records());
      found.mend(cut);
      EXPECT_FALSE(Table(cut, kReadBlocks).needs_mending());
      EXPECT_TRUE(Table(cut, kReadBlocks).records() == found.records());
      durable.write(PhysicalBlock(block), log[i].content);
    }
    ASSERT_TRUE(read().records() == table.records());
  }
  std::set<std::array<std::byte, kBlockSize>> distinct{{}};
  for (const auto& [number, block] : device.content) EXPECT_TRUE(distinct.insert(block).second);
  EXPECT_GE(device.content.size(), 4);
}

TEST_F(TableTest, ADeedOutlastsTheRecordThatFinishedIt) {
  Record first = add("a", DD_DISK_UNFINISHED, 1);
  add("b", DD_DISK_UNFINISHED, 1);
  add("c", DD_DISK_UNFINISHED, 3);
  for (const dd_disk_state state : {DD_DISK_READY, DD_DISK_FREE}) {
    first.state = state;
    table.put(device, first);
  }
  EXPECT_TRUE(read().find("b")->is_ready());
  EXPECT_FALSE(read().find("c")->is_ready());
  EXPECT_GT(read().next_id(), 5);
}

TEST_F(TableTest, EitherCopyMendsAnyBitOfTheOther) {
  for (int i = 0; i < 9; ++i) add("d" + std::to_string(i));
  const auto sound = device.content;
  for (uint64_t seed = 1; seed <= 100; ++seed) {
    std::mt19937_64 random(seed);
    const uint64_t block = random() % 2 * kSecondCopy + random() % 2;
    device.content[block][random() % kBlockSize] ^= std::byte{1} << random() % 8;
    Table found = read();
    ASSERT_EQ(found.damaged_slots(), 1) << seed;
    ASSERT_TRUE(found.records() == table.records()) << seed;
    found.mend(device);
    ASSERT_TRUE(device.content == sound) << seed;
  }
}

TEST_F(TableTest, WhatNeitherCopyHasIsLostAndNotTakenForFree) {
  for (int i = 0; i < 9; ++i) add("d" + std::to_string(i));
  add("doubtful", DD_DISK_UNFINISHED, 1);
  device.unreadable = {0, 5};
  EXPECT_EQ(read().lost_slots(), 0);
  EXPECT_EQ(read().debris().size(), 2);
  device.content.erase(kSecondCopy);
  Table found = read();
  EXPECT_EQ(found.lost_slots(), 8);
  EXPECT_THROW(found.mend(device), std::logic_error);
  found.give_up_lost(device);
  device.unreadable.clear();
  EXPECT_EQ(read().lost_slots(), 0);
  ASSERT_EQ(read().records().size(), 1);
  EXPECT_NE(read().find("d8"), nullptr);
}

TEST_F(TableTest, AnOldRecordThatComesBackCannotClaimAnothersRange) {
  Record old = add("old", DD_DISK_REMOVING);
  for (int i = 0; i < 8; ++i) add("d" + std::to_string(i));
  const auto earlier = device.content;
  old.state = DD_DISK_FREE;
  table.put(device, old);
  Record moved = *table.find("d7");
  moved.area = old.area;
  table.put(device, moved);
  for (const uint64_t block : {uint64_t{0}, kSecondCopy}) device.content[block] = earlier.at(block);
  EXPECT_EQ(read().lost_slots(), 1);
  EXPECT_FALSE(read().records().contains(old.id));
}

TEST_F(TableTest, ANewerVersionIsRefused) {
  add("a");
  auto& sector = *reinterpret_cast<dd_disk_record*>(device.content[0].data());
  sector.version = 2;
  sector.checksum = __cpu_to_le32(dd_disk_checksum(&sector));
  EXPECT_THROW(read(), Error);
}

TEST_F(TableTest, RangesHaveGapsAndAvoidDataUntilThePoolIsFull) {
  std::mt19937_64 random(1);
  const DataWalk stray = [](Area area, const AreaVisitor& visit) {
    if (area.first <= 3 * kGib && 3 * kGib < area.end()) visit({3 * kGib, 1});
  };
  EXPECT_EQ(choose_area(table, 2 * kGib, false, stray), (Area{5 * kGib, 2 * kGib}));
  EXPECT_EQ(find_strays(table, stray), (std::vector<Area>{{3 * kGib, 1}}));
  uint64_t total = 0;
  for (uint64_t blocks = 1; choose_area(table, blocks, true, kNoData);) {
    const Area area = add("d" + std::to_string(total), DD_DISK_READY, 0, blocks).area;
    for (const auto& [id, other] : table.records()) {
      ASSERT_TRUE(other.area == area || other.area.end() + kGib <= area.first ||
                  area.end() + kGib <= other.area.first);
    }
    total += blocks;
    blocks = 1 + random() % (uint64_t{1} << (20 + random() % 16));
  }
  EXPECT_GT(total, DD_MAX_LOGICAL_BLOCKS / 2);
}

TEST_F(TableTest, ADiskCanGrowInPlaceSixteenfoldAndARangeIsSplitAmongDisks) {
  const Area a = add("a", DD_DISK_READY, 0, 100 * kGib).area;
  const Area b = add("b").area;
  EXPECT_TRUE(can_grow_in_place(table, a, 1600 * kGib, kNoData));
  EXPECT_FALSE(can_grow_in_place(table, a, 1600 * kGib + 1, kNoData));
  std::string text;
  for (const auto& part : Places(table).split({10, b.first - 7}))
    text += part.owner() + " " + std::to_string(part.offset) + ";";
  EXPECT_EQ(text, "(the table of disks) 10;(no disk) 4096;a 0;(no disk) 26476544;b 0;");
}

TEST(DiskNames, NoTwoDisksOfAnyPoolsHaveOneDevice) {
  std::vector<std::string> words{"a"};
  for (size_t i = 0; words[i].size() < 5; ++i) {
    for (const char* more : {"a", "-"}) words.push_back(words[i] + more);
  }
  std::set<std::string> devices;
  for (const std::string& pool : words) {
    for (const std::string& disk : words)
      EXPECT_TRUE(devices.insert(device_name(pool, disk)).second);
  }
  EXPECT_EQ(parse_subject("/dev/mapper/p@q/a@b", Form::kEither).pool, "p@q");
  for (const char* bad : {"", "p", "p/", "/a", "p/a@", "p/@b", "p/-a", "p/a/b", "p/a@b@c"})
    EXPECT_THROW(parse_subject(bad, Form::kEither), UsageError) << bad;
}

}  // namespace
}  // namespace dedup::pool
