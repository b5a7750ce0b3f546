// SPDX-License-Identifier: GPL-2.0-or-later
// The offline tools on one member of a cluster: its ledger is no data, and the rest is not its own.
#include <gmock/gmock.h>

#include <filesystem>

#include "image.hpp"
#include "mutator.hpp"
#include "offline/export.hpp"
#include "offline/verify.hpp"
#include "repair/repair.hpp"

namespace dedup {
namespace {

using testing::ElementsAre;
using testing::FieldsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::ThrowsMessage;

constexpr uint64_t kPinned = DD_GROUP_BLOCKS + 5;
constexpr uint64_t kUnpinned = DD_GROUP_BLOCKS + 6;
constexpr uint64_t kOnlyPinned = DD_GROUP_BLOCKS + 200;
constexpr uint64_t kHeld = 70 * DD_GROUP_BLOCKS + 9;
constexpr uint64_t kPin = DD_LEDGER_BASE + kPinned;

MemberPlan sample_member() {
  return {1,
          {{1, DD_GRANT_OWN}, {3, DD_GRANT_DRAINING}},
          {{0, kPinned}, {1, kUnpinned}, {600, kHeld}, {kFar, kPinned}},
          {kPinned, kOnlyPinned, kHeld}};
}

void erase_header(SparseDevice& device) {
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy)
    device.content.erase(dd_super_block(copy));
}

class Member : public testing::Test {
 protected:
  RepairReport repair(const HeaderHints& hints = {}, const Host& host = Host::current()) {
    undo = scratch.fresh();
    image.data.log = &shared_writes;
    return repair_volume(image.devices(), {{.memory = 1 << 20}, false, undo, hints, host});
  }

  void expect_refusal(const char* words, const HeaderHints& hints = {},
                      const Host& host = Host::current()) {
    const Image before = image;
    EXPECT_THAT([&] { repair(hints, host); }, ThrowsMessage<Error>(HasSubstr(words)));
    EXPECT_TRUE(image.same_bytes(before));
  }

  // It is sound, has all its data, owns nothing, and is the member that it was.
  void expect_repaired(uint64_t ledger_entries) {
    const Volume volume = image.volume();
    const CheckReport report = check_volume(volume);
    EXPECT_EQ(report.damage.text(), "");
    EXPECT_EQ(report.logical_blocks_mapped, image.contents.size());
    EXPECT_EQ(report.lost_blocks, 0);
    EXPECT_THAT(report.ledger, testing::Optional(FieldsAre(0, 0, ledger_entries, testing::_)));
    EXPECT_EQ(membership_fault(Slots(image.data), volume.header().super, Host::current()), "");
    EXPECT_STREQ(volume.header().super.name, "member1");
    EXPECT_EQ(hash_of(volume.header().super), Hash::kAuto);
    VolumeReader reader(volume);
    for (const auto& [logical, block] : image.contents) {
      EXPECT_EQ(reader.entry(LogicalBlock(logical)), block);
    }
    for (const SparseDevice::Event& event : shared_writes) {
      EXPECT_THAT(event.block.value_or(0), testing::AnyOf(0, DD_BACKUP_SUPER_BLOCK));
    }
  }

  Image image{sample_member()};
  std::vector<SparseDevice::Event> shared_writes;
  Scratch scratch;
  std::string undo;
};

TEST_F(Member, CheckTellsDataFromPinsAndHoldsInAnyAmountOfMemory) {
  for (const bool crashed : {false, true}) {
    if (crashed) image.crash();
    for (const uint64_t memory : {1, 1 << 20}) {
      const CheckReport report = check_volume(image.volume(), {.memory = memory});
      EXPECT_EQ(report.damage.text(), "");
      EXPECT_EQ(report.logical_blocks_mapped, 4);
      EXPECT_EQ(report.data_blocks_used, 3);
      EXPECT_THAT(report.ledger, testing::Optional(FieldsAre(2, 2, 1, 0)));
    }
  }
}

TEST_F(Member, ASoundOneKeepsItsGrantsThroughARepair) {
  const Image before = image;
  EXPECT_TRUE(repair().damage.empty());
  EXPECT_TRUE(image.same_bytes(before));
}

TEST_F(Member, ExportCopiesBorrowedBlocksAndIgnoresEvenADamagedLedger) {
  image.wipe(image.page_of(kPin));
  image.flip_bit(image.page_of(0, DD_MAP_ROOT_LEVEL), 4);
  const std::string path = scratch.fresh();
  {
    ExportTarget target(path, image.volume(), false);
    EXPECT_EQ(export_volume(image.volume(), target).blocks_copied, 4);
  }
  const FileDevice copy(path, Access::kRead);
  EXPECT_EQ(copy.blocks(), Shape{}.logical_blocks);
  Block block;
  copy.read(PhysicalBlock(600), block);
  EXPECT_TRUE(block == content_of(kHeld));
}

TEST_F(Member, VerifyReadsWhatOnlyOthersUseButListsOnlyItsOwnRanges) {
  EXPECT_EQ(verify_volume(image.volume()).matching_blocks, 4);
  EXPECT_FALSE(verify_volume(image.volume()).found_damage());
  image.data.content.erase(kOnlyPinned);
  EXPECT_TRUE(verify_volume(image.volume()).found_damage());
  EXPECT_THAT(listed(verify_volume(image.volume()).ranges), IsEmpty());
  image.data.content.erase(kHeld);
  EXPECT_THAT(listed(verify_volume(image.volume()).ranges),
              ElementsAre(range(600, 1, Trouble::kMismatch)));
}

TEST_F(Member, VerifyReportsADamagedLedgerAsMetadata) {
  image.flip_bit(image.page_of(kPin));
  const VerifyReport report = verify_volume(image.volume(), {.memory = 1});
  EXPECT_EQ(report.damaged_tables, 1);
  EXPECT_THAT(listed(report.ranges), IsEmpty());
}

struct MemberInjury {
  const char* name;
  DamageKind kind;
  void (*inflict)(Image&);
  uint64_t entries_left = 3;
};

const std::vector<MemberInjury> kMemberInjuries{
    {"LedgerSector", DamageKind::kMap, [](Image& i) { i.flip_bit(i.page_of(kPin)); }, 2},
    {"LedgerLeaf", DamageKind::kMap, [](Image& i) { i.wipe(i.page_of(kPin)); }, 1},
    {"LedgerLeafAndParent", DamageKind::kMap,
     [](Image& i) { i.wipe(i.page_of(kPin)), i.wipe(i.page_of(kPin, 1)); }, 1},
    {"LedgerUpperPages", DamageKind::kMap,
     [](Image& i) { i.wipe(i.page_of(kPin, 1)), i.wipe(i.page_of(kPin, 3)); }},
    {"Root", DamageKind::kMap, [](Image& i) { i.wipe(i.page_of(0, DD_MAP_ROOT_LEVEL)); }},
    {"PinOfAnotherBlock", DamageKind::kMap, [](Image& i) { i.set_entry(kPin, kUnpinned); }, 2},
    {"PinThatIsLost", DamageKind::kMap, [](Image& i) { i.set_entry(kPin, DD_ENTRY_LOST); }, 2},
    {"PinThatIsGone", DamageKind::kLeak, [](Image& i) { i.set_entry(kPin, 0); }, 2},
    {"LedgerSum", DamageKind::kDirectory,
     [](Image& i) { i.edit_descriptor(1, [](dd_descriptor& d) { --d.ledger; }); }},
    {"Grant", DamageKind::kDirectory,
     [](Image& i) { i.edit_descriptor(1, [](dd_descriptor& d) { d.grant = DD_GRANT_COUNT; }); }},
    {"Directory", DamageKind::kDirectory, [](Image& i) { i.wipe(i.table(directory_id(0))); }},
    {"OneSuperblock", DamageKind::kSuperblock, [](Image& i) { i.wipe(0); }},
    {"BothSuperblocks", DamageKind::kSuperblock, [](Image& i) { erase_header(i.metadata); }},
    {"OneLabel", DamageKind::kSuperblock, [](Image& i) { i.data.content.erase(0); }},
    {"BothLabels", DamageKind::kSuperblock, [](Image& i) { erase_header(i.data); }}};

class InjuredMember : public Member, public testing::WithParamInterface<MemberInjury> {};

TEST_P(InjuredMember, LosesItsGrantsButNoDataAndCanBeReverted) {
  GetParam().inflict(image);
  const Image injured = image;
  const RepairReport report = repair();
  EXPECT_TRUE(report.damage.has(GetParam().kind)) << report.damage.text();
  EXPECT_FALSE(report.lost_data());
  EXPECT_THAT(listed(report.map.ranges), IsEmpty());
  expect_repaired(GetParam().entries_left);
  EXPECT_EQ(shared_writes.empty(), strstr(GetParam().name, "Label") == nullptr);
  revert_repair(image.devices(), undo, false, false);
  EXPECT_TRUE(image.same_bytes(injured));
}

INSTANTIATE_TEST_SUITE_P(, InjuredMember, testing::ValuesIn(kMemberInjuries),
                         [](const auto& each) { return each.param.name; });

TEST_F(Member, ALostCopyOfTheLabelComesBackAsItWas) {
  const auto before = image.data.content;
  image.data.content.erase(0);
  repair();
  EXPECT_TRUE(image.data.content == before);
}

TEST_F(Member, ItsSizesComeFromNeitherTheLabelNorTheLedger) {
  image.wipe(0);
  repair();
  EXPECT_EQ(image.volume().geometry().logical_blocks, Shape{}.logical_blocks);
  erase_header(image.metadata);
  repair();
  EXPECT_THAT(image.volume().geometry(), FieldsAre(kFar + 1, kSharedBlocks, testing::_, 1));
}

TEST_F(Member, TakesOnlyWholeGroupsOfASharedDeviceThatHasGrown) {
  const auto content = image.data.content;
  image.data = SparseDevice("shared", kSharedBlocks + 1000);
  image.data.content = content;
  erase_header(image.metadata);
  repair();
  expect_repaired(3);
  EXPECT_EQ(image.volume().geometry().data_blocks, kSharedBlocks);
}

TEST_F(Member, IsRepairedOnAnotherHostOnlyByForce) {
  image.wipe(0);
  expect_refusal("belongs to the host", {}, {"elsewhere"});
  EXPECT_FALSE(repair_volume(image.devices(), {{}, true, {}, {}, {"elsewhere"}}).damage.empty());
  repair({.force = true}, {"elsewhere"});
  expect_repaired(3);
}

TEST_F(Member, NeverBecomesAPlainVolumeThatOwnsTheSharedDevice) {
  erase_header(image.data);
  erase_header(image.metadata);
  const Image unlabelled = image;
  image.wipe(image.table({0, DD_KIND_CONTACT, 0}));
  expect_refusal("repair another member first", {.force = true});
  image = unlabelled;
  std::erase_if(image.data.content,
                [](const auto& block) { return block.first < DD_GROUP_BLOCKS; });
  expect_refusal("repair another member first", {.force = true});
}

TEST_F(Member, NoStrangerRelabelsASharedDevice) {
  erase_header(image.data);
  MemberPlan stranger = sample_member();
  stranger.cluster = 7;
  image.metadata = Image(stranger).metadata;
  expect_refusal("no member of", {.force = true});
  image.metadata = Image({.split = true}, {}).metadata;
  expect_refusal("no member of", {.force = true});
}

TEST_F(Member, WithNoSuperblockAndNoSlotItIsRefused) {
  erase_header(image.metadata);
  Slots(image.data).write(1, {});
  expect_refusal("no member that shared has a slot for", {.force = true});
}

TEST_F(Member, HostileMetadataIsMadeSoundOrRefusedAndTheSharedDeviceIsNotWritten) {
  Image base = image;
  unsigned repaired = 0;
  for (uint64_t seed = 0; seed < 100 && !HasFailure(); ++seed) {
    image = base;
    SCOPED_TRACE("seed " + std::to_string(seed) + ": " +
                 testing::PrintToString(mutate_metadata(base.volume(), image.metadata, seed)));
    try {
      if (repair().damage.empty()) continue;
      ++repaired;
      const CheckReport report = check_volume(image.volume());
      EXPECT_EQ(report.damage.text(), "");
      EXPECT_THAT(report.ledger, testing::Optional(testing::Field(&LedgerFigures::groups, 0)));
    } catch (const Error& error) {
      EXPECT_THAT(error.what(),
                  testing::ContainsRegex("grow it back|newer|older|member|--metadata"));
    }
    EXPECT_TRUE(shared_writes.empty());
    std::filesystem::remove(undo);
  }
  EXPECT_GT(repaired, 50);
}

}  // namespace
}  // namespace dedup
