// SPDX-License-Identifier: GPL-2.0-or-later
// The offline tools on volumes with packs.
#include <gmock/gmock.h>

#include <numeric>

#include "admin/identity.hpp"
#include "folder.hpp"
#include "mutator.hpp"
#include "offline/export.hpp"
#include "offline/fingerprint.hpp"
#include "offline/rehash.hpp"
#include "repair/repair.hpp"

namespace dedup {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

// Packs of 32, 32 and 6 places, then plain blocks, and far away a sharer of the second pack.
constexpr uint64_t kPackedBlocks = 70;
constexpr uint64_t kPlain = 75;
constexpr uint64_t kSharer = 600;

Image packed_image(bool split, Hash hash = Hash::kAuto) {
  Contents contents{{kSharer, kNoisy + 40}, {kSharer + 1, kNoisy + 41}};
  for (uint64_t logical = 0; logical < 80; ++logical) contents[logical] = kNoisy + logical;
  return {{.split = split,
           .logical_blocks = 1024,
           .hash = hash,
           .stride = 4001,
           .packed_below = kPackedBlocks},
          contents};
}

class Packs : public testing::TestWithParam<bool>, protected Folder {
 protected:
  uint64_t pack_at(uint64_t logical) const { return dd_pack_of(image.block_of(logical)); }
  uint64_t head_at(uint64_t logical) const { return dd_pack_head(image.block_of(logical)); }
  unsigned length_at(uint64_t logical) const { return dd_pack_length(image.block_of(logical)); }
  std::string damage() { return check_volume(image.volume()).damage.text(); }

  RepairReport repair(Tolerance accepted = {}) {
    undo = scratch.fresh();
    RepairOptions options{{}, false, undo, hints};
    options.accepted = accepted;
    return repair_volume(image.devices(), options);
  }

  // Requires that all the rest is copied.
  std::vector<Range> left_out_of_export(Tolerance tolerance = {}) {
    const Volume volume(image.data, GetParam() ? &image.metadata : nullptr, tolerance);
    const std::string file = scratch.fresh();
    ExportTarget target(file, volume, false);
    std::vector<Range> ranges = listed(export_volume(volume, target, {{}, true}).ranges);
    const FileDevice copy(file, Access::kPeek);
    for (const auto& entry : image.contents) {
      const bool is_out = std::ranges::any_of(ranges, [&](const Range& each) {
        return entry.first - each.first.value() < each.length;
      });
      Block block;
      copy.read(PhysicalBlock(entry.first), block);
      EXPECT_TRUE(block == (is_out ? Block{} : content_of(entry.second))) << entry.first;
    }
    return ranges;
  }

  static std::vector<Range> second_pack(Trouble trouble) {
    return {range(32, 32, trouble), range(kSharer, 2, trouble)};
  }

  // In the second pack's place, with only its last anchor changed.
  void put_another_pack() {
    std::vector<uint64_t> numbers(DD_PACK_PLACES);
    std::iota(numbers.begin(), numbers.end(), kNoisy + 32);
    numbers[dd_pack_anchor(DD_PACK_PLACES, length_at(32), length_at(32) - 1)] += 1000;
    image.put_pack(pack_at(32), numbers);
  }

  Image image = packed_image(GetParam());
  Scratch scratch;
  std::string undo;
  HeaderHints hints;
};

INSTANTIATE_TEST_SUITE_P(, Packs, testing::Bool(), [](const auto& test) {
  return std::string(test.param ? "TwoDevices" : "OneDevice");
});

TEST_P(Packs, AreReadCountedVerifiedAndExportedInAnyAmountOfMemory) {
  ASSERT_GT(length_at(0), DD_PACK_MIN_LENGTH);
  expect_contents(image);
  EXPECT_THAT(left_out_of_export(), IsEmpty());
  for (const uint64_t memory : {1, 1 << 30}) {
    const CheckReport report = check_volume(image.volume(), {.memory = memory});
    EXPECT_EQ(report.damage.text(), "");
    EXPECT_EQ(report.data_blocks_used, 10 + image.pack_blocks());
    EXPECT_EQ(report.pack_blocks, image.pack_blocks());
    EXPECT_EQ(report.packed_blocks, kPackedBlocks);
    EXPECT_EQ(report.data_blocks_saved, 2);
    EXPECT_EQ(report.compression_blocks_saved(), kPackedBlocks - image.pack_blocks());
    const VerifyReport verified = verify_volume(image.volume(), {.memory = memory});
    EXPECT_FALSE(verified.found_damage());
    EXPECT_EQ(verified.matching_blocks, report.data_blocks_used);
  }
}

TEST_P(Packs, CheckAndInfoGiveTheFiguresAndTheFeature) {
  save_device(image.data);
  save_device(image.metadata);
  const std::string devices = GetParam() ? " data --metadata metadata" : " data";
  for (const std::string command : {"check", "info"}) {
    const auto figures = json(0, command + devices);
    EXPECT_EQ(figures["pack_blocks"], image.pack_blocks());
    EXPECT_EQ(figures["packed_blocks"], kPackedBlocks);
  }
  EXPECT_EQ(json(0, "info" + devices)["packs_feature"], true);
}

TEST_P(Packs, ATailMayNameAnyPlaceAndAnOpenGroupGoesByTheLastInUse) {
  for (unsigned i = 1; i < length_at(32); ++i) image.set_count(head_at(32) + i, DD_COUNT_TAIL + 9);
  EXPECT_THAT(damage(), HasSubstr("blocks packed into"));
  image.edit_descriptor(head_at(32) / DD_GROUP_BLOCKS,
                        [](dd_descriptor& group) { group.packed_blocks -= 22; });
  EXPECT_THAT(damage(), HasSubstr("totals: "));
  image.edit_header([](dd_header& header) { header.super.packed_blocks -= 22; });
  EXPECT_EQ(damage(), "");
  EXPECT_EQ(check_volume(image.volume()).packed_blocks, kPackedBlocks - 22);

  image.crash();
  image.set_entry(63, 0);
  EXPECT_EQ(damage(), "");
  EXPECT_EQ(check_volume(image.volume()).packed_blocks, kPackedBlocks - 1);
}

TEST_P(Packs, EachWrongCountSumOrFeatureIsFoundRepairedAndReverted) {
  const uint64_t head = head_at(32);
  const auto edit_group = [&](const std::function<void(dd_descriptor&)>& edit) {
    image.edit_descriptor(head / DD_GROUP_BLOCKS, edit);
  };
  const std::vector<std::pair<DamageKind, std::function<void()>>> cases{
      {DamageKind::kCounts, [&] { image.set_count(head, 33); }},
      {DamageKind::kLeak, [&] { image.set_count(head, 35); }},
      {DamageKind::kCounts, [&] { image.set_count(head, DD_COUNT_TAIL + 31); }},
      {DamageKind::kCounts, [&] { image.set_count(head + 1, 0); }},
      {DamageKind::kCounts, [&] { image.set_count(head + 2, 1); }},
      {DamageKind::kCounts, [&] { image.set_count(head + 2, DD_COUNT_TAIL + 30); }},
      {DamageKind::kLeak, [&] { image.set_count(head + length_at(32), DD_COUNT_TAIL + 31); }},
      {DamageKind::kCounts, [&] { image.set_count(image.block_of(kPlain), DD_COUNT_TAIL); }},
      {DamageKind::kDirectory, [&] { edit_group([](auto& group) { ++group.pack_blocks; }); }},
      {DamageKind::kDirectory, [&] { edit_group([](auto& group) { --group.packed_blocks; }); }},
      {DamageKind::kTotals, [&] { image.edit_header([](auto& h) { ++h.super.pack_blocks; }); }},
      {DamageKind::kSuperblock, [&] { image.edit_header([](auto& h) { h.super.incompat = 0; }); }}};
  const Image sound = image;
  for (size_t i = 0; i < cases.size(); ++i) {
    SCOPED_TRACE(i);
    image = sound;
    cases[i].second();
    const Image damaged = image;
    EXPECT_TRUE(check_volume(image.volume()).damage.has_only(cases[i].first)) << damage();
    EXPECT_FALSE(repair().lost_data());
    expect_contents(image);
    revert_repair(image.devices(), undo, false, false);
    EXPECT_TRUE(image.same_bytes(damaged));
  }
}

TEST_P(Packs, AnEntryThatClashesWithASoundPackIsLostAndThePackIsKept) {
  const uint64_t head = head_at(32);
  const unsigned length = length_at(32);
  const std::vector<std::pair<uint64_t, const char*>> cases{
      {head, "mapped as a plain one"},
      {head + length - 1, "mapped as a plain one"},
      {dd_packed_address(head, length - 1, 0), "two lengths"},
      {dd_packed_address(head, length + 1, 5), "two lengths"},
      {dd_packed_address(head - 1, 2, 0), "overlaps another"},
      {dd_packed_address(head + 2, 2, 0), "overlaps another"},
      {dd_packed_address(head - 1, length + 2, 0), "overlaps another"},
      {dd_packed_address(image.block_of(kPlain + 1) - 1, 2, 0), "mapped as a plain one"}};
  const Image sound = image;
  for (const auto& [entry, words] : cases) {
    SCOPED_TRACE(entry);
    image = sound;
    image.set_entry(kPlain, entry);
    EXPECT_THAT(damage(), HasSubstr(words));
    const VerifyReport verified = verify_volume(image.volume());
    EXPECT_NE(verified.damaged_tables, 0);
    EXPECT_THAT(verified.record.blocks(), IsEmpty());
    EXPECT_TRUE(repair().lost_data());
    expect_contents(image, {range(kPlain, 1, Trouble::kLost)});
  }
}

TEST_P(Packs, AMapPageBeatsAPack) {
  if (GetParam()) GTEST_SKIP() << "the two are on different devices";
  image.set_entry(kPlain, dd_packed_address(image.page_of(kSharer) - 1, 2, 0));
  EXPECT_THAT(damage(), HasSubstr("also a map page"));
  repair();
  expect_contents(image, {range(kPlain, 1, Trouble::kLost)});
}

TEST_P(Packs, DamageToAnyBlockOfOneFailsItsOwnAddressesAndGoesOnRecordByItsHead) {
  const Image sound = image;
  for (unsigned i = 0; i < 2 * length_at(32); ++i) {
    SCOPED_TRACE(i);
    image = sound;
    const uint64_t block = head_at(32) + i / 2;
    const Trouble trouble = i % 2 == 0 ? Trouble::kMismatch : Trouble::kUnreadable;
    if (trouble == Trouble::kUnreadable) image.data.unreadable = {block};
    image.data.content[block][i == 0 ? 20 : kBlockSize - 1] ^= std::byte{1};
    const VerifyReport report = verify_volume(image.volume(), {.memory = uint64_t{1} << i});
    EXPECT_EQ(listed(report.ranges), second_pack(trouble));
    EXPECT_THAT(report.record.blocks(), ElementsAre(testing::Key(PhysicalBlock(head_at(32)))));
    EXPECT_EQ(left_out_of_export(), second_pack(trouble));
    Block bytes;
    EXPECT_THROW(VolumeReader(image.volume()).read(LogicalBlock(40), bytes), Error);
  }
}

TEST_P(Packs, OneStaysOnRecordThroughARepairUntilItIsSoundAgain) {
  std::byte& byte = image.data.content[head_at(32) + 1][0];
  byte ^= std::byte{1};
  store_findings(image.volume(), verify_volume(image.volume()), image.tables(), 1);
  image.set_count(head_at(0), 1);
  repair();
  EXPECT_EQ(check_volume(image.volume()).bad_blocks, 1);
  byte ^= std::byte{1};
  store_findings(image.volume(), verify_volume(image.volume()), image.tables(), 2);
  expect_contents(image);
}

TEST_P(Packs, APlaceThatOneLacksFailsAlone) {
  image.set_entry(kPackedBlocks, pack_at(64) + 6);
  const std::vector expected{range(kPackedBlocks, 1, Trouble::kMismatch)};
  const VerifyReport report = verify_volume(image.volume());
  EXPECT_EQ(listed(report.ranges), expected);
  EXPECT_THAT(report.record.blocks(), IsEmpty());
  EXPECT_EQ(left_out_of_export(), expected);
}

TEST_P(Packs, ItsChecksumsVouchForOneUnlessAValidAnchorObjects) {
  put_another_pack();
  EXPECT_EQ(listed(verify_volume(image.volume()).ranges), second_pack(Trouble::kMismatch));
  EXPECT_EQ(left_out_of_export(), second_pack(Trouble::kMismatch));
  image.crash();
  const VerifyReport report = verify_volume(image.volume());
  EXPECT_FALSE(report.found_damage());
  EXPECT_GE(report.matching_blocks, image.pack_blocks());
}

TEST_P(Packs, WithOlderMetadataOnlyAllItsAnchorsProveOne) {
  if (!GetParam()) GTEST_SKIP() << "one device has one age";
  const SparseDevice earlier = image.metadata;
  image.start_and_stop();
  image.metadata = earlier;
  put_another_pack();
  // The first pack loses its anchors, which are in a page of their own.
  image.edit_descriptor(0, [&](dd_descriptor& group) {
    group.fingerprints_written &= ~(1ULL << head_at(0) / DD_FINGERPRINT_SLOTS);
  });
  EXPECT_THAT(left_out_of_export({.different_ages = true}),
              ElementsAre(range(0, 32, Trouble::kUncertain), range(32, 32, Trouble::kMismatch),
                          range(kSharer, 2, Trouble::kMismatch)));
  EXPECT_THAT(listed(repair({.different_ages = true}).map.ranges),
              ElementsAre(range(0, 32, Trouble::kUncertain), range(32, 32, Trouble::kLost),
                          range(kSharer, 2, Trouble::kLost)));
  expect_contents(image, {range(0, 64, Trouble::kLost), range(kSharer, 2, Trouble::kLost)});
}

TEST_P(Packs, OneThatAShortDeviceCutsInTwoIsLost) {
  if (!GetParam()) GTEST_SKIP() << "the map lies beyond it too";
  SparseDevice shorter("data", head_at(64) + 1);
  shorter.content = image.data.content;
  image.data = shorter;
  const Volume volume(image.data, &image.metadata, {.short_devices = true});
  EXPECT_EQ(check_volume(volume).blocks_beyond_end, 10 + length_at(64) - 1);
  repair({.short_devices = true});
  expect_contents(image, {range(64, 16, Trouble::kLost)});
}

TEST_P(Packs, LostSuperblocksComeBackWithTheFeatureAndTheHashFromPacksAlone) {
  Contents contents;
  for (uint64_t logical = 0; logical < 40; ++logical) contents[logical] = kNoisy + logical;
  image = Image({.split = GetParam(), .hash = Hash::kSha256, .packed_below = 40}, contents);
  wipe_superblocks(image.data);
  wipe_superblocks(image.metadata);
  image.wipe(image.page_of(0, DD_MAP_ROOT_LEVEL));
  EXPECT_FALSE(repair().lost_data());
  expect_contents(image);
  EXPECT_TRUE(has_pack_feature(image.volume().header().super));
  EXPECT_EQ(hash_of(image.volume().header().super), Hash::kSha256);
  if (!GetParam()) return;

  wipe_superblocks(image.data);
  repair();
  EXPECT_FALSE(has_pack_feature(image.volume().data_header().super));
}

TEST_P(Packs, ARehashReplacesTheAnchorsAndSurvivesAnyPowerCut) {
  image = packed_image(GetParam(), Hash::kSha256);
  const Block head = image.data.content[head_at(0)];
  for_each_power_cut(
      image, 1, [&] { rehash_volume(image.volume(), {}, 1); },
      [](Image& torn) { EXPECT_FALSE(verify_volume(torn.volume()).found_damage()); });
  EXPECT_TRUE(image.data.content[head_at(0)] == head);
  expect_contents(image);
  const Metadata metadata(image.volume());
  for (unsigned i = 0; i < length_at(0); ++i) {
    const uint64_t block = head_at(0) + i;
    const Page page = metadata.read_table(fingerprints_id(0, block / DD_FINGERPRINT_SLOTS));
    EXPECT_EQ(
        dd_fingerprint_get(page.bytes.data(), block % DD_FINGERPRINT_SLOTS),
        fingerprint_of(DD_HASH_XXHASH64, content_of(kNoisy + dd_pack_anchor(32, length_at(0), i))));
  }
}

TEST_P(Packs, OneThatARehashCouldNotReadIsSoundOnceItCanBe) {
  image = packed_image(GetParam(), Hash::kSha256);
  image.data.unreadable = {head_at(32)};
  rehash_volume(image.volume(), {}, 1);
  EXPECT_EQ(check_volume(image.volume()).bad_blocks, 1);
  image.data.unreadable.clear();
  EXPECT_FALSE(verify_volume(image.volume()).found_damage());
}

TEST_P(Packs, SurviveANewUuid) {
  const std::string before = uuid_text(image.volume().header().super);
  EXPECT_NE(uuid_text(write_new_uuid(image.data, GetParam() ? &image.metadata : nullptr)), before);
  expect_contents(image);
}

// The mutator may also reseal a pack with other bytes, which no tool can tell from the right ones.
TEST_P(Packs, AnyHostileMetadataIsMadeSoundAndNoUntouchedBlockIsLost) {
  const char* wanted = getenv("MUTATION_SEEDS");
  const uint64_t seeds = wanted != nullptr ? std::stoull(wanted) : 100;
  Image base = image;
  uint64_t clashes = 0;
  for (uint64_t seed = 0; seed < seeds && !HasFailure(); ++seed) {
    image = base;
    const std::string changes =
        testing::PrintToString(mutate_metadata(base.volume(), image.tables(), seed));
    SCOPED_TRACE("seed " + std::to_string(seed) + ": " + changes);
    Image mutated = image;
    try {
      clashes += repair().damage.has(DamageKind::kCrossLink) ? 1 : 0;
    } catch (const Error& error) {
      EXPECT_THAT(error.what(), testing::ContainsRegex("grow it back|newer|older|--metadata"));
      EXPECT_TRUE(image.same_bytes(mutated));
      continue;
    }
    EXPECT_EQ(damage(), "");
    verify_volume(image.volume());
    if (changes.find("superblock") != std::string::npos) continue;
    verify_volume(mutated.volume());
    if (changes.find("resealed") != std::string::npos) continue;
    VolumeReader before(mutated.volume());
    VolumeReader after(image.volume());
    for (const auto& [logical, content] : image.contents) {
      try {
        if (before.entry(LogicalBlock(logical)) != base.block_of(logical)) continue;
      } catch (const Error&) {
        continue;
      }
      Block block;
      after.read(LogicalBlock(logical), block);
      ASSERT_EQ(memcmp(block.data(), content_of(content).data(), kBlockSize), 0) << logical;
    }
  }
  EXPECT_GT(clashes, seeds / 20);
}

}  // namespace
}  // namespace dedup
