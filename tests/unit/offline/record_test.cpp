// SPDX-License-Identifier: GPL-2.0-or-later
// The record of bad blocks, as verify, check, repair and export share it.
#include "offline/record.hpp"

#include <gmock/gmock.h>

#include "image.hpp"
#include "offline/export.hpp"
#include "offline/verify.hpp"
#include "repair/repair.hpp"

namespace dedup {
namespace {

using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::ThrowsMessage;

using Flaws = std::map<PhysicalBlock, dd_flaw>;

constexpr time_t kNow = 1'700'000'000;

DamageRecord record_of(Image& image) { return DamageRecord(Metadata(image.volume())); }

VerifyReport verify_and_record(Image& image) {
  const Volume volume = image.volume();
  VerifyReport report = verify_volume(volume);
  if (changes_record(volume, report)) store_findings(volume, report, image.tables(), kNow);
  return report;
}

class Record : public testing::TestWithParam<bool> {
 protected:
  PhysicalBlock block(uint64_t logical) const { return PhysicalBlock(image.block_of(logical)); }
  // Twice puts it right again.
  void spoil(uint64_t logical) { image.data.content[image.block_of(logical)][9] ^= std::byte{1}; }
  dd_notes notes() { return image.volume().header().super.notes; }
  void forget_fingerprints() {
    for (uint64_t group = 0; group < 3; ++group) {
      image.edit_descriptor(group, [](dd_descriptor& each) { each.fingerprints_stale = ~0ULL; });
      for (unsigned page = 0; page < 64; ++page)
        image.wipe(image.table(fingerprints_id(group, page)));
    }
  }
  RepairReport repair() {
    undo = scratch.fresh();
    return repair_volume(image.devices(), {{}, false, undo});
  }
  ExportReport export_to(const std::string& path, const ExportOptions& options = {}) {
    ExportTarget target(path, image.volume(), false);
    return export_volume(image.volume(), target, options);
  }

  Image image{{.split = GetParam()}, sample_contents()};
  Scratch scratch;
  std::string undo;
};

INSTANTIATE_TEST_SUITE_P(, Record, testing::Bool(), [](const auto& test) {
  return std::string(test.param ? "TwoDevices" : "OneDevice");
});

TEST_P(Record, VerifyHasNothingToWriteUnlessItsFindingsAreNew) {
  EXPECT_FALSE(changes_record(image.volume(), verify_volume(image.volume())));
  spoil(5);
  const Image before = image;
  EXPECT_TRUE(changes_record(image.volume(), verify_volume(image.volume())));
  EXPECT_TRUE(image.same_bytes(before));
  verify_and_record(image);
  EXPECT_FALSE(changes_record(image.volume(), verify_volume(image.volume())));
}

TEST_P(Record, VerifyRecordsWhatIsBadAndClearsWhatIsSoundOrUnused) {
  image.start_and_stop();
  const uint64_t sequence = image.volume().header().super.sequence;
  spoil(300);
  spoil(301);
  image.data.unreadable = {image.block_of(1000)};
  image.set_entry(1, DD_ENTRY_LOST);
  verify_and_record(image);
  EXPECT_EQ(record_of(image).blocks(), (Flaws{{block(300), DD_FLAW_DIFFERS},
                                              {block(301), DD_FLAW_DIFFERS},
                                              {block(1000), DD_FLAW_UNREADABLE}}));
  EXPECT_EQ(notes().flags, DD_NOTE_DAMAGE);
  EXPECT_EQ(notes().lost_blocks, 1);
  EXPECT_EQ(notes().verified_at, kNow);
  EXPECT_EQ(notes().checked_blocks, image.data_blocks_used());
  EXPECT_EQ(image.volume().header().super.sequence, sequence);

  spoil(300);
  image.set_entry(301, 0);
  image.data.unreadable.clear();
  verify_and_record(image);
  EXPECT_THAT(record_of(image).blocks(), IsEmpty());
}

TEST_P(Record, ABlockThatCannotBeCheckedStaysBad) {
  spoil(300);
  image.data.unreadable = {image.block_of(1000)};
  verify_and_record(image);
  image.data.unreadable.clear();
  forget_fingerprints();
  const std::vector bad{range(300, 1, Trouble::kMismatch), range(1000, 1, Trouble::kUnreadable)};
  EXPECT_EQ(listed(verify_and_record(image).ranges), bad);
  EXPECT_EQ(record_of(image).blocks().size(), 2);
  const ExportReport exported = export_to(scratch.fresh(), {{}, true});
  EXPECT_EQ(listed(exported.ranges), bad);
  EXPECT_EQ(exported.unchecked_blocks, exported.blocks_copied);
}

TEST_P(Record, VerifyKeepsWhatLiesBehindADamagedMapPage) {
  spoil(300);
  verify_and_record(image);
  image.wipe(image.page_of(0, 1));
  verify_and_record(image);
  repair();
  EXPECT_EQ(record_of(image).at(block(300)), DD_FLAW_DIFFERS);
}

TEST_P(Record, TooManyPlacesOverflowItUntilTheyFitAgain) {
  Contents contents;
  for (uint64_t i = 0; i < DD_BAD_PLACES + 2; ++i) contents[i] = i + 1;
  image = Image({.split = GetParam(), .stride = DD_BAD_PLACE_BLOCKS}, contents);
  for (uint64_t i = 1; i < contents.size(); ++i) spoil(i);
  EXPECT_EQ(verify_and_record(image).mismatched_blocks, DD_BAD_PLACES + 1);
  EXPECT_EQ(notes().flags, DD_NOTE_DAMAGE | DD_NOTE_OVERFLOWED);

  // The room for the first block is made by later ones.
  for (const uint64_t logical : {0, 900, 901}) spoil(logical);
  verify_and_record(image);
  EXPECT_EQ(notes().flags, DD_NOTE_DAMAGE);
  EXPECT_EQ(record_of(image).at(block(0)), DD_FLAW_DIFFERS);
  EXPECT_EQ(record_of(image).blocks().size(), DD_BAD_PLACES);
}

TEST_P(Record, APowerCutInVerifyDamagesNothingAndForgetsNothing) {
  image.start_and_stop();
  for (unsigned round = 0; round < 3; ++round) {
    spoil(300 + 100 * round);
    if (round == 2) image.flip_bit(image.table(dd_damage_page_id(0)));
    for_each_power_cut(
        image, round, [&] { verify_and_record(image); },
        [&](Image& torn) {
          const CheckReport report = check_metadata(torn.volume());
          EXPECT_TRUE(report.damage.empty() ||
                      (round == 2 && report.damage.has_only(DamageKind::kRecord)));
          EXPECT_TRUE(round == 0 || report.record_is_incomplete ||
                      record_of(torn).at(block(300)) == DD_FLAW_DIFFERS);
        });
    EXPECT_EQ(record_of(image).blocks().size(), round + 1);
    EXPECT_FALSE(record_of(image).is_incomplete());
  }
}

TEST_P(Record, VerifyDoesNotWriteWhereThatCouldDoHarm) {
  spoil(300);
  const Image spoiled = image;
  const auto expect_refusal = [&](const char* words, const std::function<void()>& meanwhile) {
    const Volume volume = image.volume();
    const VerifyReport report = verify_volume(volume);
    meanwhile();
    const Image before = image;
    EXPECT_THAT([&] { store_findings(volume, report, image.tables(), kNow); },
                ThrowsMessage<Error>(HasSubstr(words)));
    EXPECT_TRUE(image.same_bytes(before));
    image = spoiled;
  };
  expect_refusal("running elsewhere", [&] { image.start_and_stop(); });
  image.data.content.erase(0);
  expect_refusal("superblock is damaged", [] {});
  image.edit_header([](dd_header& header) { header.super.ro_compat = 1; });
  expect_refusal("newer", [] {});
  image.edit_header([](dd_header& header) { header.super.incompat = DD_INCOMPAT_REPAIRING; });
  expect_refusal("interrupted", [] {});
}

TEST_P(Record, CheckReportsKnownBadDataAndRepairLeavesThat) {
  spoil(kShared);
  verify_and_record(image);
  const CheckReport report = check_volume(image.volume());
  EXPECT_EQ(report.bad_blocks, 1);
  EXPECT_TRUE(report.damage.has_only(DamageKind::kData)) << report.damage.text();
  const Image before = image;
  EXPECT_THAT(repair().notes, ElementsAre(HasSubstr("damage to the data")));
  EXPECT_TRUE(image.same_bytes(before));
}

TEST_P(Record, RepairKeepsItWhateverElseIsDamaged) {
  spoil(300);
  verify_and_record(image);
  const Image recorded = image;
  const std::vector<std::function<void()>> injuries{
      [&] { image.wipe(image.table(directory_id(0))); },
      [&] { image.wipe(image.table(fingerprints_id(0, block(300).value() / 512))); },
      [&] { image.wipe(0); }, [&] { wipe_superblocks(image.tables()); }};
  for (const auto& injure : injuries) {
    image = recorded;
    injure();
    EXPECT_NE(repair().blocks_changed, 0);
    EXPECT_EQ(record_of(image).blocks(), (Flaws{{block(300), DD_FLAW_DIFFERS}}));
    EXPECT_THAT(listed(verify_volume(image.volume()).ranges),
                ElementsAre(range(300, 1, Trouble::kMismatch)));
  }
}

TEST_P(Record, RepairDropsUnusedBlocksAndCountsTheLost) {
  spoil(300);
  spoil(1000);
  verify_and_record(image);
  image.wipe(image.page_of(0));
  repair();
  EXPECT_EQ(record_of(image).blocks(), (Flaws{{block(1000), DD_FLAW_DIFFERS}}));
  EXPECT_EQ(notes().lost_blocks, 512);
}

TEST_P(Record, ADamagedPageIsMendedAndLeavesItIncompleteUntilAVerify) {
  spoil(300);
  verify_and_record(image);
  image.flip_bit(image.table(dd_damage_page_id(0)));
  EXPECT_TRUE(check_volume(image.volume()).damage.has(DamageKind::kRecord));
  EXPECT_THAT(repair().notes, Contains(HasSubstr("incomplete")));
  EXPECT_EQ(notes().flags, DD_NOTE_DAMAGE | DD_NOTE_OVERFLOWED);
  EXPECT_TRUE(check_volume(image.volume()).damage.has_only(DamageKind::kData));
  verify_and_record(image);
  EXPECT_EQ(notes().flags, DD_NOTE_DAMAGE);
  EXPECT_EQ(record_of(image).at(block(300)), DD_FLAW_DIFFERS);
}

TEST_P(Record, ARepairCanBeRevertedAfterAVerify) {
  for (const bool had_record : {false, true}) {
    if (had_record) image.flip_bit(image.table(dd_damage_page_id(0)), 5);
    image.set_count(image.block_of(kShared), 1);
    spoil(had_record ? 400 : 300);
    const Image before = image;
    repair();
    verify_and_record(image);
    Image reverted = image;
    revert_repair(reverted.devices(), undo, false, false);
    EXPECT_EQ(check_volume(reverted.volume()).damage.text(),
              check_volume(Image(before).volume()).damage.text());
  }
}

TEST_P(Record, ExportTakesNoBlockThatDiffersUnlessAskedTo) {
  spoil(300);
  EXPECT_THAT([&] { export_to(scratch.fresh()); },
              ThrowsMessage<Error>(HasSubstr("byte 1228800 (mismatch)")));
  for (const bool as_is : {false, true}) {
    const std::string path = scratch.fresh();
    EXPECT_THAT(listed(export_to(path, {{}, true, as_is}).ranges),
                ElementsAre(range(300, 1, Trouble::kMismatch)));
    Block bytes;
    FileDevice(path, Access::kRead).read(PhysicalBlock(300), bytes);
    EXPECT_TRUE(bytes == (as_is ? image.data.content[image.block_of(300)] : Block{}));
  }
}

}  // namespace
}  // namespace dedup
