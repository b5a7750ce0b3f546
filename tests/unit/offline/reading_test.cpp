// SPDX-License-Identifier: GPL-2.0-or-later
// The tools that only read a volume: the reader, check, verify and export.
#include <gmock/gmock.h>

#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>

#include "disk/formatter.hpp"
#include "image.hpp"
#include "offline/fingerprint.hpp"
#include "report/findings.hpp"

namespace dedup {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::ThrowsMessage;

template <typename... Report>
std::string printed(bool json, const Report&... report) {
  char* buffer = nullptr;
  size_t size = 0;
  FILE* file = open_memstream(&buffer, &size);
  print_findings({file, json, "dev\033"}, report...);
  fclose(file);
  const std::unique_ptr<char, void (*)(void*)> owner(buffer, free);
  return buffer;
}

class Reading : public testing::TestWithParam<bool> {
 protected:
  ExportReport export_to(const std::string& path, bool keep_going = false) {
    ExportTarget target(path, image.volume(), false);
    return export_volume(image.volume(), target, {{}, keep_going});
  }

  Image image{{.split = GetParam()}, sample_contents()};
  Scratch scratch;
};

INSTANTIATE_TEST_SUITE_P(, Reading, testing::Bool(), [](const auto& test) {
  return std::string(test.param ? "TwoDevices" : "OneDevice");
});

TEST_P(Reading, ReaderGivesDataZerosOrAnError) {
  image.set_entry(3, DD_ENTRY_LOST);
  image.flip_bit(image.page_of(0), 1);
  VolumeReader reader(image.volume());
  Block block;
  reader.read(LogicalBlock(kFar), block);
  EXPECT_TRUE(block == content_of(1));
  reader.read(LogicalBlock(1 << 20), block);
  EXPECT_TRUE(block == Block{});
  reader.read(LogicalBlock(63), block);
  EXPECT_TRUE(block == content_of(1063));
  for (const uint64_t logical : {3, 64, 1 << 28}) {
    EXPECT_THROW(reader.read(LogicalBlock(logical), block), Error) << logical;
  }
}

TEST_P(Reading, CheckCountsWhatTheMapHoldsInAnyAmountOfMemory) {
  for (const uint64_t memory : {1, 200'000, 1 << 30}) {
    const CheckReport report = check_volume(image.volume(), {.memory = memory});
    EXPECT_EQ(report.damage.text(), "");
    EXPECT_TRUE(report.clean);
    EXPECT_EQ(report.logical_blocks_mapped, image.contents.size());
    EXPECT_EQ(report.data_blocks_used, image.data_blocks_used());
    EXPECT_EQ(report.metadata_blocks_used,
              4 + image.map_pages() + image.volume().header().super.tables_used);
  }
}

TEST_P(Reading, WhatAPowerCutLeavesIsNotDamage) {
  const uint64_t orphan = image.unused_page();
  image.put_page(orphan, map_id(0, 99), {});
  image.crash();
  image.data.content[image.block_of(5)] = content_of(99999);
  const CheckReport report = check_volume(image.volume());
  EXPECT_EQ(report.damage.text(), "");
  EXPECT_FALSE(report.clean);
  EXPECT_EQ(report.open_groups, GetParam() ? 4 : 3);
  EXPECT_EQ(report.data_blocks_used, image.data_blocks_used());

  const VerifyReport verified = verify_volume(image.volume());
  EXPECT_FALSE(verified.found_damage());
  EXPECT_GT(verified.stale_blocks, 0);
  EXPECT_GT(verified.matching_blocks, 0);
  EXPECT_EQ(verified.stale_blocks + verified.matching_blocks, image.data_blocks_used());
}

TEST_P(Reading, SuperblocksThatDifferInSequenceAreNotDamage) {
  dd_header header = image.volume().header();
  header.super.sequence += 5;
  write_header(image.tables(), header, 1);
  EXPECT_EQ(check_volume(image.volume()).damage.text(), "");
}

TEST_P(Reading, CheckCountsAllDamageButListsOnlySome) {
  for (uint64_t group = 0; group < 3; ++group) {
    for (unsigned page = 0; page < 64; ++page)
      image.wipe(image.table(fingerprints_id(group, page)));
  }
  const CheckReport report = check_volume(image.volume());
  const auto json = nlohmann::json::parse(printed(true, report));
  EXPECT_EQ(json["damage"].size(), DamageList::kMostKept);
  EXPECT_GT(json["damage_count"], DamageList::kMostKept);
  EXPECT_THAT(printed(false, report), HasSubstr("dev\\x1b: The volume is DAMAGED"));
}

TEST_P(Reading, VerifyNamesEverySharerOfABadBlockInAnyAmountOfMemory) {
  EXPECT_EQ(verify_volume(image.volume()).matching_blocks, image.data_blocks_used());
  image.data.content[image.block_of(kShared)][4095] ^= std::byte{1};
  image.data.unreadable = {image.block_of(1000), image.block_of(1001)};
  image.set_entry(1, DD_ENTRY_LOST);
  for (const uint64_t memory : {1, 1 << 30}) {
    const VerifyReport report = verify_volume(image.volume(), {.memory = memory});
    EXPECT_EQ(report.mismatched_blocks, 1);
    EXPECT_EQ(report.unreadable_blocks, 2);
    EXPECT_EQ(report.matching_blocks, image.data_blocks_used() - 3);
    const Trouble bad = Trouble::kMismatch;
    EXPECT_THAT(listed(report.ranges),
                testing::UnorderedElementsAre(range(1, 1, Trouble::kLost), range(kShared, 1, bad),
                                              range(600, 1, bad), range(1100, 1, bad),
                                              range(kFar, 1, bad), range(kFar + 512, 1, bad),
                                              range(1000, 2, Trouble::kUnreadable)));
  }
}

TEST_P(Reading, VerifyTellsStaleAndUnknownFromWrong) {
  image.data.content[image.block_of(1000)] = content_of(99999);
  image.edit_descriptor(1, [](dd_descriptor& group) { group.fingerprints_stale = ~0ULL; });
  image.edit_descriptor(2, [](dd_descriptor& group) { group.fingerprints_written = 0; });
  const VerifyReport report = verify_volume(image.volume());
  EXPECT_FALSE(report.found_damage());
  EXPECT_EQ(report.stale_blocks, 1);
  EXPECT_EQ(report.unknown_blocks, Directory(Metadata(image.volume())).group(2).sums.data_used);
}

TEST_P(Reading, VerifyVouchesOnlyForWhatItChecked) {
  EXPECT_THAT(printed(false, verify_volume(image.volume())), HasSubstr("No damage"));
  image.edit_descriptor(2, [](dd_descriptor& group) { group.fingerprints_written = 0; });
  const VerifyReport offline = verify_volume(image.volume());
  OnlineVerifyReport online;
  online.checked_blocks = offline.matching_blocks;
  online.unchecked_blocks = offline.unknown_blocks;
  for (const std::string& text : {printed(false, offline), printed(false, online)}) {
    EXPECT_THAT(text, HasSubstr(std::to_string(offline.unknown_blocks) + " were NOT CHECKED"));
    EXPECT_THAT(text, testing::Not(HasSubstr("No damage")));
  }
  for (const std::string& text : {printed(true, offline), printed(true, online)}) {
    const auto json = nlohmann::json::parse(text);
    EXPECT_EQ(json["checked_blocks"], offline.matching_blocks);
    EXPECT_EQ(json["unchecked_blocks"], offline.unknown_blocks);
  }
}

TEST_P(Reading, VerifyReportsTheMetadataThatItCannotUse) {
  image.wipe(image.table(fingerprints_id(1, 0)));
  image.flip_bit(image.page_of(0), 2);
  const VerifyReport report = verify_volume(image.volume());
  EXPECT_EQ(report.damaged_tables, 1);
  EXPECT_EQ(report.mismatched_blocks, 0);
  EXPECT_THAT(listed(report.ranges), ElementsAre(range(128, 64, Trouble::kMapDamaged)));
}

TEST_P(Reading, ExportWritesASparseImage) {
  const std::string path = scratch.fresh();
  EXPECT_EQ(export_to(path).blocks_copied, image.contents.size());
  const FileDevice copy(path, Access::kRead);
  ASSERT_EQ(copy.blocks(), 1 << 28);
  Block block;
  for (const auto& [logical, content] : image.contents) {
    copy.read(PhysicalBlock(logical), block);
    ASSERT_TRUE(block == content_of(content)) << logical;
  }
  struct stat status {};
  ASSERT_EQ(fstat(copy.fd(), &status), 0);
  EXPECT_LT(status.st_blocks / 8, 2 * image.contents.size());
}

TEST_P(Reading, ExportStopsAtAnErrorUnlessToldToKeepGoing) {
  image.data.unreadable = {image.block_of(1000)};
  image.wipe(image.page_of(kFar));
  EXPECT_THAT([&] { export_to(scratch.fresh()); },
              ThrowsMessage<Error>(HasSubstr("byte 4096000 (unreadable)")));

  const std::string path = scratch.fresh();
  const ExportReport report = export_to(path, true);
  EXPECT_THAT(listed(report.ranges), ElementsAre(range(1000, 1, Trouble::kUnreadable),
                                                 range(kFar, 512, Trouble::kMapDamaged)));
  EXPECT_EQ(nlohmann::json::parse(printed(true, report))["ranges"][0]["start"], 4096000);
  std::array<Block, 2> blocks;
  FileDevice(path, Access::kRead)
      .read(PhysicalBlock(1000), std::as_writable_bytes(std::span(blocks)));
  EXPECT_TRUE(blocks[0] == Block{});
  EXPECT_TRUE(blocks[1] == content_of(2001));
}

TEST_P(Reading, ExportOverwritesAFileOnlyWhenForcedAndThenWholly) {
  const std::string path = scratch.fresh();
  std::ofstream(path) << std::string(2000 * kBlockSize, 'x');
  EXPECT_THAT([&] { export_to(path); }, ThrowsMessage<Error>(HasSubstr("--force")));
  EXPECT_EQ(std::filesystem::file_size(path), 2000 * kBlockSize);
  {
    ExportTarget target(path, image.volume(), true);
    export_volume(image.volume(), target);
  }
  Block block;
  FileDevice(path, Access::kRead).read(PhysicalBlock(1500), block);
  EXPECT_TRUE(block == Block{});
}

TEST(Export, RefusesItsOwnSourceUnderAnyName) {
  Scratch scratch;
  const std::string path = scratch.fresh();
  const std::string link = scratch.fresh();
  std::ofstream(path).close();
  std::filesystem::resize_file(path, DD_MIN_DEVICE_BLOCKS * kBlockSize);
  std::filesystem::create_hard_link(path, link);
  FileDevice device(path, Access::kWrite);
  format_volume(device, nullptr);
  EXPECT_THAT([&] { ExportTarget(link, Volume(device, nullptr), true); },
              ThrowsMessage<Error>(HasSubstr("itself")));
}

// SHA-256 gives its first bytes, and xxHash its lowest.
TEST(Fingerprint, IsTheStartOfTheStandardDigest) {
  EXPECT_EQ(fingerprint_of(DD_HASH_SHA256, Block{}), 0xc66f58b2ac7fadULL);
  EXPECT_EQ(fingerprint_of(DD_HASH_XXHASH64, Block{}), 0x869b6f32d8bbdbULL);
}

TEST(Check, TakesNoLongerOnAHugeVolume) {
  Image image({.data_blocks = DD_MAX_DEVICE_BLOCKS, .logical_blocks = DD_MAX_LOGICAL_BLOCKS},
              {{0, 1}, {DD_MAX_LOGICAL_BLOCKS - 1, 1}});
  EXPECT_EQ(check_volume(image.volume()).logical_blocks_mapped, 2);
  EXPECT_EQ(verify_volume(image.volume()).matching_blocks, 1);
}

TEST(RangeList, KeepsMoreThanFitsInMemory) {
  RangeList ranges;
  std::vector<Range> expected;
  for (uint64_t i = 0; i < 2 * RangeList::kMostInMemory + 1; ++i) {
    ranges.add(range(3 * i, 1, Trouble::kLost));
    ranges.add(range(3 * i + 1, 1, Trouble::kLost));
    expected.push_back(range(3 * i, 2, Trouble::kLost));
  }
  EXPECT_TRUE(listed(ranges) == expected);
}

}  // namespace
}  // namespace dedup
