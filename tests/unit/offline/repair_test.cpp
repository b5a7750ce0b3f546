// SPDX-License-Identifier: GPL-2.0-or-later
// Each kind of damage is found, repaired and undone, also when the repair is interrupted.
#include "repair/repair.hpp"

#include <gmock/gmock.h>

#include <filesystem>
#include <fstream>

#include "disk/formatter.hpp"
#include "image.hpp"
#include "mutator.hpp"
#include "offline/verify.hpp"

namespace dedup {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::ThrowsMessage;

constexpr unsigned kRoot = DD_MAP_ROOT_LEVEL;

Range lost(uint64_t first, uint64_t length) { return range(first, length, Trouble::kLost); }

std::vector<Range> only(Trouble trouble, const RangeList& ranges) {
  std::vector<Range> list = listed(ranges);
  std::erase_if(list, [&](const Range& each) { return each.trouble != trouble; });
  return list;
}

class Repair : public testing::Test {
 protected:
  RepairReport repair(Image& image, const HeaderHints& hints = {}, uint64_t memory = 1 << 20) {
    undo = scratch.fresh();
    return repair_volume(image.devices(), {{.memory = memory}, false, undo, hints});
  }
  uint64_t revert(Image& image) { return revert_repair(image.devices(), undo, false, false); }

  void expect_refusal(Image& image, const char* message, const HeaderHints& hints = {}) {
    const Image before = image;
    EXPECT_THAT([&] { repair(image, hints); }, ThrowsMessage<Error>(HasSubstr(message)));
    EXPECT_TRUE(image.same_bytes(before));
    EXPECT_FALSE(std::filesystem::exists(undo));
  }

  Scratch scratch;
  std::string undo;
};

struct Injury {
  const char* name;
  DamageKind kind;
  void (*inflict)(Image&);
  std::vector<Range> lost_ranges{};
};

const std::vector<Injury> kInjuries{
    {"FirstSuperblock", DamageKind::kSuperblock, [](Image& i) { i.wipe(0); }},
    {"SecondSuperblock", DamageKind::kSuperblock,
     [](Image& i) { i.flip_bit(DD_BACKUP_SUPER_BLOCK); }},
    {"BothSuperblocks", DamageKind::kSuperblock, [](Image& i) { wipe_superblocks(i.tables()); }},
    {"BothLabels", DamageKind::kSuperblock, [](Image& i) { wipe_superblocks(i.data); }},
    {"AllSuperblocksAndTheRoot", DamageKind::kSuperblock,
     [](Image& i) {
       wipe_superblocks(i.data);
       wipe_superblocks(i.metadata);
       i.wipe(i.page_of(0, kRoot));
     }},
    {"BothSettings", DamageKind::kSuperblock,
     [](Image& i) {
       i.flip_bit(0, 1);
       i.flip_bit(DD_BACKUP_SUPER_BLOCK, 1);
     }},
    {"ImpossibleTotals", DamageKind::kSuperblock,
     [](Image& i) { i.edit_header([](dd_header& h) { h.super.directory_pages = 999; }); }},
    {"WrongTotals", DamageKind::kTotals,
     [](Image& i) { i.edit_header([](dd_header& h) { ++h.super.data_used; }); }},
    {"WrongTableTotal", DamageKind::kTotals,
     [](Image& i) { i.edit_header([](dd_header& h) { ++h.super.tables_used; }); }},
    {"OpenGroupWhenClean", DamageKind::kTotals,
     [](Image& i) { i.edit_descriptor(1, [](dd_descriptor& d) { d.flags = DD_GROUP_OPEN; }); }},
    {"Directory", DamageKind::kDirectory, [](Image& i) { i.wipe(i.table(directory_id(0))); }},
    {"WrongSums", DamageKind::kDirectory,
     [](Image& i) { i.edit_descriptor(1, [](dd_descriptor& d) { ++d.references; }); }},
    {"UnknownFlag", DamageKind::kDirectory,
     [](Image& i) { i.edit_descriptor(1, [](dd_descriptor& d) { d.flags = 64; }); }},
    {"CountPage", DamageKind::kCounts, [](Image& i) { i.flip_bit(i.table(counts_id(1, 3)), 7); }},
    {"CountPageForgotten", DamageKind::kCounts,
     [](Image& i) { i.edit_descriptor(1, [](dd_descriptor& d) { d.counts_written &= ~2ULL; }); }},
    {"LowCount", DamageKind::kCounts, [](Image& i) { i.set_count(i.block_of(kShared), 4); }},
    {"HighCount", DamageKind::kLeak, [](Image& i) { i.set_count(i.block_of(kShared), 6); }},
    {"LeakedBlock", DamageKind::kLeak, [](Image& i) { i.set_count(i.block_of(500) + 1, 1); }},
    {"FingerprintPage", DamageKind::kFingerprints,
     [](Image& i) { i.flip_bit(i.table(fingerprints_id(1, 5))); }},
    {"RangePage", DamageKind::kRanges,
     [](Image& i) {
       i.put_ranges({});
       i.wipe(i.table(ranges_id(2)));
     }},
    {"OverlappingRanges", DamageKind::kRanges,
     [](Image& i) {
       i.put_ranges({{0, {0, 9, 0, "a"}}, {95, {8, 1, 0, "b"}}});
     }},
    {"Root", DamageKind::kMap, [](Image& i) { i.wipe(i.page_of(0, kRoot)); }},
    {"UpperSector", DamageKind::kMap, [](Image& i) { i.flip_bit(i.page_of(0, 1)); }},
    {"UnreadableUpperPage", DamageKind::kMap,
     [](Image& i) { i.tables().unreadable = {i.page_of(0, 2)}; }},
    {"AllUpperLevels", DamageKind::kMap,
     [](Image& i) {
       for (unsigned level = 1; level <= kRoot; ++level) {
         i.wipe(i.page_of(0, level));
         i.wipe(i.page_of(kFar, level));
       }
     }},
    {"RootAndDirectory", DamageKind::kMap,
     [](Image& i) {
       i.wipe(i.page_of(0, kRoot));
       i.wipe(i.table(directory_id(0)));
     }},
    {"RootAfterACrash", DamageKind::kMap,
     [](Image& i) {
       i.crash();
       i.wipe(i.page_of(0, kRoot));
     }},
    {"LinkDropped", DamageKind::kLeak, [](Image& i) { i.set_entry(kFar, 0, 2); }},
    {"LinkToAnotherLeaf", DamageKind::kMap, [](Image& i) { i.set_entry(512, i.page_of(0), 1); }},
    {"LinkToData", DamageKind::kMap, [](Image& i) { i.set_entry(512, i.block_of(5), 1); }},
    {"LinkToItself", DamageKind::kMap, [](Image& i) { i.set_entry(0, i.page_of(0, 2), 2); }},
    {"LeafSector",
     DamageKind::kMap,
     [](Image& i) { i.flip_bit(i.page_of(0), 2); },
     {lost(128, 64)}},
    {"Leaf", DamageKind::kMap, [](Image& i) { i.wipe(i.page_of(512)); }, {lost(512, 512)}},
    {"UnreadableLeaf",
     DamageKind::kMap,
     [](Image& i) { i.tables().unreadable = {i.page_of(0)}; },
     {lost(0, 512)}},
    {"RootAndALeaf",
     DamageKind::kMap,
     [](Image& i) {
       i.wipe(i.page_of(0, kRoot));
       i.wipe(i.page_of(kFar));
     },
     {lost(kFar, 512)}},
    {"EntryOutsideTheDevice",
     DamageKind::kMap,
     [](Image& i) { i.set_entry(9, 1ULL << 40); },
     {lost(9, 1)}},
};

class Injured : public Repair, public testing::WithParamInterface<std::tuple<size_t, bool>> {
 protected:
  Injured() { injury.inflict(image); }

  const Injury& injury = kInjuries[std::get<0>(GetParam())];
  Image image{{.split = std::get<1>(GetParam())}, sample_contents()};
};

INSTANTIATE_TEST_SUITE_P(, Injured,
                         testing::Combine(testing::Range(size_t{0}, kInjuries.size()),
                                          testing::Bool()),
                         [](const auto& test) {
                           return kInjuries[std::get<0>(test.param)].name +
                                  std::string(std::get<1>(test.param) ? "_Split" : "");
                         });

TEST_P(Injured, IsFoundRepairedAndUndone) {
  const Image before = image;
  const RepairReport preview = repair_volume(image.devices(), {{}, true});
  EXPECT_TRUE(preview.damage.has(injury.kind)) << preview.damage.text();
  EXPECT_TRUE(image.same_bytes(before));

  for (const uint64_t memory : {1, 1 << 20}) {
    const RepairReport report = repair(image, {}, memory);
    EXPECT_EQ(report.blocks_changed, preview.blocks_changed);
    EXPECT_EQ(only(Trouble::kLost, report.map.ranges), injury.lost_ranges);
    EXPECT_EQ(report.lost_data(), !injury.lost_ranges.empty());
    expect_contents(image, injury.lost_ranges);
    const VerifyReport verified = verify_volume(image.volume());
    EXPECT_EQ(listed(verified.ranges), injury.lost_ranges);
    EXPECT_EQ(verified.damaged_tables, 0);
    EXPECT_EQ(revert(image), report.blocks_changed);
    ASSERT_TRUE(image.same_bytes(before));
  }
}

// Unless the module would refuse it, all but the superblocks is as in one of the two.
void expect_marked_or_at_rest(Image& torn, const Image& before, const Image& after) {
  const HeaderProbe probe = probe_header(torn.tables());
  if (probe.fault != nullptr || is_being_repaired(probe.header.super)) return;
  std::array images{torn, before, after};
  for (Image& image : images) wipe_superblocks(image.tables());
  EXPECT_TRUE(images[0].same_bytes(images[1]) || images[0].same_bytes(images[2]));
}

TEST_P(Injured, InterruptedRepairIsMarkedAndCanBeRunAgainOrUndone) {
  const Image before = image;
  std::string first_undo;
  const auto act = [&] {
    repair(image);
    first_undo = undo;
  };
  for_each_power_cut(image, std::get<0>(GetParam()), act, [&](Image& torn) {
    expect_marked_or_at_rest(torn, before, image);
    Image undone = torn;
    revert_repair(undone.devices(), first_undo, false, false);
    ASSERT_TRUE(undone.same_bytes(before));
    repair(torn);
    expect_contents(torn, injury.lost_ranges);
  });
}

// A freed page is empty, and still says which range it held. It may lie before the live one.
TEST_F(Repair, NeverTakesAFreedPageForTheLiveOne) {
  for (const bool crashed : {false, true}) {
    for (const bool leaf_is_gone : {false, true}) {
      SCOPED_TRACE(testing::Message() << "crashed " << crashed << ", gone " << leaf_is_gone);
      Image image({}, sample_contents());
      const uint64_t live = image.page_of(512);
      for (const uint64_t freed : {live - 1, image.unused_page()})
        image.put_page(freed, map_id(0, 1), {});
      image.put_page(image.page_of(0, 1) - 1, map_id(1, 0), {});
      if (crashed) image.crash();
      image.wipe(leaf_is_gone ? live : image.page_of(0, 1));
      const std::vector<Range> gone =
          leaf_is_gone ? std::vector{lost(512, 512)} : std::vector<Range>();
      EXPECT_EQ(only(Trouble::kLost, repair(image).map.ranges), gone);
      expect_contents(image, gone);
    }
  }
}

TEST_F(Repair, LeavesTheNotesOfFreedPagesOnlyIfItChangesNothing) {
  Image image({}, sample_contents());
  image.edit_header([](dd_header& header) {
    set_note(header.super, DD_NOTE_SWEPT, true);
    header.super.history = __cpu_to_le64(5);
    header.super.notes.gap_first = __cpu_to_le64(4096);
    header.super.notes.gap_end = __cpu_to_le64(1 << 20);
    header.super.notes.gap_generation = __cpu_to_le64(3);
  });
  EXPECT_TRUE(check_metadata(image.volume(), {}).damage.empty());
  EXPECT_EQ(repair(image).blocks_changed, 0);
  image.wipe(image.page_of(0, 1));
  repair(image);
  const dd_super repaired = probe_header(image.tables()).header.super;
  EXPECT_FALSE(has_note(repaired, DD_NOTE_SWEPT));
  EXPECT_EQ(repaired.notes.gap_first | repaired.notes.gap_end | repaired.notes.gap_generation, 0);
  revert(image);
  const dd_super reverted = probe_header(image.tables()).header.super;
  EXPECT_EQ(reverted.history | reverted.notes.gap_end, 0);
}

TEST_F(Repair, InterruptedRevertIsMarkedAndCanBeRunAgainOrRepaired) {
  for (const bool split : {false, true}) {
    Image image({.split = split}, sample_contents());
    image.wipe(image.page_of(0, 1));
    image.set_count(image.block_of(kShared), 1);
    image.data.content.erase(0);
    const Image before = image;
    repair(image);
    const Image repaired = image;
    const std::string first_undo = undo;
    const auto take_back = [&](Image& each) {
      revert_repair(each.devices(), first_undo, false, false);
    };
    for_each_power_cut(
        image, 1, [&] { take_back(image); },
        [&](Image& torn) {
          expect_marked_or_at_rest(torn, before, repaired);
          Image undone = torn;
          take_back(undone);
          ASSERT_TRUE(undone.same_bytes(before));
          repair(torn);
          expect_contents(torn);
        });
  }
}

TEST_F(Repair, RevertLeavesNothingOfItsOwnInASuperblockThatWasUnreadable) {
  for (const unsigned copy : {0, 1}) {
    Image image({}, sample_contents());
    image.crash();
    const dd_super old = image.volume().header().super;
    image.data.unreadable = {dd_super_block(copy)};
    // The device still fails to read it afterwards.
    EXPECT_THROW(repair(image), Error);
    image.data.unreadable.clear();
    revert(image);
    EXPECT_EQ(memcmp(&image.volume().header().super, &old, sizeof(old)), 0);
  }
}

// Puts back one copy of a superblock or label as it was before the volume grew.
void make_old(SparseDevice& device, unsigned copy) {
  dd_header header = probe_header(device).header;
  --header.super.sequence;
  header.super.flags = 0;
  header.super.logical_blocks = 1024;
  header.super.data_blocks = DD_MIN_DEVICE_BLOCKS;
  header.super.metadata_blocks =
      std::min<uint64_t>(header.super.metadata_blocks, DD_MIN_DEVICE_BLOCKS);
  header.super.directory_pages = 1;
  write_header(device, header, copy);
}

// Each of the four copies is current, old or lost, but a volume's are never both old.
TEST_F(Repair, OldSizesAreNoDamageAndCostNoData) {
  enum { kCurrent, kOld, kLost };
  const Contents contents{{0, 1}, {1, 2}, {5000, 3}, {kFar, 1}};
  for (const bool split : {false, true}) {
    Image grown({.split = split, .data_blocks = 1 << 22, .stride = 300'007}, contents);
    grown.edit_header([](dd_header& header) { header.super.sequence = 5; });
    for (unsigned states = 0; states < (split ? 81 : 9); ++states) {
      const std::array state{states % 3, states / 3 % 3, states / 9 % 3, states / 27};
      if (state[0] == kOld && state[1] == kOld) continue;
      SCOPED_TRACE(testing::PrintToString(state) + (split ? " split" : ""));
      Image image = grown;
      for (unsigned i = 0; i < (split ? 4 : 2); ++i) {
        SparseDevice& device = i < 2 ? image.tables() : image.data;
        if (state[i] == kOld) make_old(device, i % 2);
        if (state[i] == kLost) device.content.erase(dd_super_block(i % 2));
      }
      const RepairReport report = repair(image);
      EXPECT_EQ(report.damage.empty(), std::ranges::count(state, kLost) == 0);
      EXPECT_FALSE(report.lost_data());
      ASSERT_NO_FATAL_FAILURE(expect_contents(image));
      if (std::ranges::count(std::span(state).first(split ? 4 : 2), kCurrent) != 0) {
        EXPECT_EQ(image.volume().geometry().logical_blocks, 1 << 28);
      }
      EXPECT_EQ(image.volume().geometry().data_blocks, 1 << 22);
    }
  }
}

TEST_F(Repair, CopesWithADataDeviceThatWasEnlargedButNotTakenUp) {
  Image image({.split = true}, sample_contents());
  SparseDevice enlarged("data", 1 << 30);
  enlarged.content = image.data.content;
  image.data = enlarged;
  image.wipe(0);
  repair(image);
  EXPECT_EQ(image.volume().geometry().data_blocks, Shape().data_blocks);
  wipe_superblocks(image.metadata);
  repair(image);
  expect_contents(image);
}

TEST_F(Repair, LeavesAHealthyOrMerelyCrashedVolumeAlone) {
  Image image({}, sample_contents());
  std::vector<SparseDevice::Event> log;
  for (int round = 0; round < 2; ++round) {
    image.data.log = &log;
    EXPECT_TRUE(repair(image).damage.empty());
    EXPECT_TRUE(log.empty());
    EXPECT_FALSE(std::filesystem::exists(undo));
    image.data.log = nullptr;
    image.crash();
  }
}

TEST_F(Repair, LosesAnEntryThatPointsAtAMapPageEvenInAnOpenGroup) {
  Image image({}, sample_contents());
  image.crash();
  image.set_entry(9, image.page_of(kFar));
  EXPECT_TRUE(repair(image).damage.has(DamageKind::kCrossLink));
  expect_contents(image, {lost(9, 1)});
}

TEST_F(Repair, SaysThatALeafIsGoneWhenItCannotSayWhich) {
  Image image({}, sample_contents());
  image.wipe(image.page_of(0, 1));
  Image with_leaf = image;
  EXPECT_THAT(listed(repair(with_leaf).map.ranges), IsEmpty());

  image.wipe(image.page_of(512));
  const RepairReport report = repair(image);
  EXPECT_TRUE(report.lost_data());
  EXPECT_EQ(report.map.missing_pages, 1);
  EXPECT_THAT(listed(report.map.ranges),
              ElementsAre(range(512, 512, Trouble::kUncertain),
                          range(1536, (1 << 18) - 1536, Trouble::kUncertain)));
}

TEST_F(Repair, IgnoresWhatACrashOrphaned) {
  Image image({}, sample_contents());
  image.crash();
  image.put_page(image.page_of(0, 3) + 1, map_id(0, 1), {});
  image.put_page(image.unused_page(), map_id(1, 5), {{0, image.block_of(3)}});
  image.wipe(image.page_of(0, kRoot));
  const RepairReport report = repair(image);
  EXPECT_FALSE(report.lost_data());
  EXPECT_NE(report.map.ranges.blocks(Trouble::kUncertain), 0);
  expect_contents(image);
}

TEST_F(Repair, DoesNotTakeStoredDataForALeaf) {
  for (const bool crashed : {false, true}) {
    for (const uint64_t index : {0, 1, 77}) {
      Image image({}, sample_contents());
      if (crashed) image.crash();
      image.wipe(image.block_of(300));
      image.put_page(image.block_of(300), map_id(0, index), {{0, image.block_of(3)}});
      image.wipe(image.page_of(0, 1));
      EXPECT_FALSE(repair(image).lost_data());
      image.data.content[image.block_of(300)] = content_of(image.contents[300]);
      expect_contents(image);
    }
  }
}

TEST_F(Repair, BelievesNeitherOfTwoLeavesThatDisagree) {
  Image image({}, sample_contents());
  image.crash();
  image.put_page(image.unused_page(), map_id(0, kFar / 512),
                 {{0, image.block_of(kFar)}, {1, image.block_of(3)}});
  image.wipe(image.page_of(0, kRoot));
  repair(image);
  expect_contents(image, {lost(kFar + 1, 1)});
}

TEST_F(Repair, WorksWithNoFreeBlock) {
  const Shape shape{.data_blocks = DD_MIN_DEVICE_BLOCKS, .stride = 1};
  const dd_geometry geometry{shape.logical_blocks, shape.data_blocks, 0};
  Contents contents;
  for (uint64_t i = 0; i < dd_capacity(&geometry, DD_USE_DATA) - 16 - 3; ++i) contents[i] = i + 1;
  Image image(shape, contents);
  ASSERT_THROW(image.unused_page(), Error);
  for (unsigned level = 0; level <= kRoot; ++level) {
    if (level != 1) image.wipe(image.page_of(0, level));
  }
  repair(image);
  expect_contents(image, {lost(0, 512)});
}

TEST_F(Repair, RebuildsAWideMapAndALongDirectoryInLittleMemory) {
  Contents contents;
  for (uint64_t i = 0; i < 12; ++i) contents[i * 1'000'003] = i % 3 + 1;
  Image image({.data_blocks = 1 << 23, .stride = 150'001}, contents);
  ASSERT_GT(image.volume().header().super.directory_pages, 2);
  wipe_superblocks(image.data);
  image.wipe(image.page_of(0, 2));
  EXPECT_EQ(repair(image, {}, 1).map.pages_relinked, 12);
  expect_contents(image);
}

TEST_F(Repair, ExtendsADirectoryThatEndsTooSoon) {
  Image image({.data_blocks = 1 << 23, .stride = 600'011}, {{0, 1}, {1, 2}});
  image.edit_header([](dd_header& header) { header.super.directory_pages = 1; });
  EXPECT_TRUE(repair(image).damage.has(DamageKind::kDirectory));
  expect_contents(image);
}

TEST_F(Repair, WorksOutWhatOnlyTheSuperblocksKnew) {
  for (const Hash hash : {Hash::kSha256, Hash::kAuto}) {
    Image image({.hash = hash}, sample_contents());
    const dd_super old = image.volume().header().super;
    image.flip_bit(0);
    image.wipe(DD_BACKUP_SUPER_BLOCK);
    expect_refusal(image, "--size", {.logical_blocks = kFar});
    repair(image, {.logical_blocks = 1 << 28, .name = "sample"});
    dd_super rebuilt = image.volume().header().super;
    rebuilt.sequence = old.sequence;
    EXPECT_EQ(memcmp(&rebuilt, &old, sizeof(old)), 0);

    wipe_superblocks(image.data);
    EXPECT_THAT(repair(image).notes, testing::Contains(HasSubstr("size is a guess")));
    EXPECT_EQ(image.volume().geometry().logical_blocks, kFar + 513);
    EXPECT_NE(uuid_text(image.volume().header().super), uuid_text(old));
  }
}

TEST_F(Repair, KeepsTheStoredSettingsOfEitherCopy) {
  Image image({}, sample_contents());
  image.edit_header([](dd_header& header) { header.settings.present = 5; });
  image.flip_bit(0, 1);
  image.flip_bit(DD_BACKUP_SUPER_BLOCK);
  repair(image);
  EXPECT_EQ(image.volume().header().settings.present, 5);
  expect_contents(image);
}

std::string range_labels(Image& image) {
  const Metadata metadata(image.volume());
  std::string labels;
  if (!has_range_pages(metadata.super())) return labels;
  for (const dd_range& range : read_range_table(metadata).ranges) labels += range.label;
  return labels;
}

TEST_F(Repair, ResetsOnlyTheRangesThatAreDamagedAndSaysSo) {
  Image image({}, sample_contents());
  image.put_ranges(
      {{3, {0, 1, 0, "a"}}, {4, {1, 1, 0, "b"}}, {8, {2, 1, 0, "c"}}, {9, {3, 1, 8, "d"}}});
  image.flip_bit(image.table(ranges_id(0)), 1);
  EXPECT_THAT(repair(image).notes, ElementsAre(HasSubstr("2 ranges remain")));
  EXPECT_EQ(range_labels(image), "ac");
}

TEST_F(Repair, KeepsTheRangesWhateverBecomesOfTheSuperblocks) {
  Image named({}, sample_contents());
  const Block older = named.data.content[DD_BACKUP_SUPER_BLOCK];
  named.put_ranges({{40, {(1 << 28) - 1, 1, DD_RANGE_PROTECT, "last"}}});
  std::array images{named, named, named};
  images[0].set_count(named.block_of(kShared), 1);
  wipe_superblocks(images[1].data);
  images[2].wipe(0);
  images[2].data.content[DD_BACKUP_SUPER_BLOCK] = older;
  for (Image& image : images) {
    EXPECT_FALSE(repair(image).damage.empty());
    EXPECT_EQ(range_labels(image), "last");
  }
}

TEST_F(Repair, KnowsTheHashAndVerifiesDataByPrivateFingerprints) {
  Image image({}, {{0, 1}});
  image.make_fingerprint_private(image.block_of(0));
  wipe_superblocks(image.data);
  repair(image);
  EXPECT_EQ(verify_volume(image.volume()).matching_blocks, 1);
  image.flip_bit(image.block_of(0));
  EXPECT_EQ(verify_volume(image.volume()).mismatched_blocks, 1);
}

TEST_F(Repair, AndRevertBothEndTheHistoryOfChanges) {
  Image image({}, sample_contents());
  image.edit_header([](dd_header& header) { header.super.history = 77; });
  image.set_count(image.block_of(kShared), 1);
  Image expected = image;
  expected.edit_header([](dd_header& header) { header.super.history = 0; });
  repair(image);
  EXPECT_EQ(image.volume().header().super.history, 0);
  for (int times = 0; times < 2; ++times) {
    revert(image);
    EXPECT_TRUE(image.same_bytes(expected));
  }
}

TEST_F(Repair, RefusesWhatIsNotItsVolume) {
  const Image split({.split = true}, sample_contents());
  Image image = split;
  image.data.content.clear();
  expect_refusal(image, "no fingerprint shows");
  image.data = Image({.split = true}, {}).data;
  expect_refusal(image, "different volumes");
  image = split;
  image.metadata.content.clear();
  expect_refusal(image, "nothing to repair it by");
  image = split;
  std::swap(image.data, image.metadata);
  expect_refusal(image, "swapped");

  Image single({}, sample_contents());
  single.edit_header([](dd_header& header) { header.super.ro_compat = 1; });
  single.wipe(0);
  expect_refusal(single, "newer dm-dedup");
  single.data = split.data;
  wipe_superblocks(single.data);
  expect_refusal(single, "nothing to repair it by");
}

TEST_F(Repair, NeverOverwritesAFileWithItsUndoFile) {
  Image image({}, sample_contents());
  image.wipe(0);
  const Image before = image;
  const std::string path = scratch.fresh();
  std::ofstream(path) << "precious";
  EXPECT_THROW(repair_volume(image.devices(), {{}, false, path}), Error);
  EXPECT_EQ(std::filesystem::file_size(path), 8);
  EXPECT_TRUE(image.same_bytes(before));
}

TEST_F(Repair, RevertRefusesAnotherVolumeAStartedOneAndADamagedFile) {
  Image image({}, sample_contents());
  image.set_count(image.block_of(kShared), 1);
  repair(image);
  const auto expect_refused = [&](Image volume, const char* message) {
    const Image before = volume;
    EXPECT_THAT([&] { revert(volume); }, ThrowsMessage<Error>(HasSubstr(message)));
    EXPECT_TRUE(volume.same_bytes(before));
  };
  expect_refused(Image({}, sample_contents()), "another volume's");
  Image started = image;
  dd_header header = image.volume().header();
  ++header.super.sequence;
  write_header(started.data, header, 1);
  expect_refused(started, "since been started");
  std::filesystem::resize_file(undo, std::filesystem::file_size(undo) - 1);
  expect_refused(image, "damaged or incomplete");
}

// Blocks whose entries a mutation left alone must survive, unless they are listed.
void expect_untouched_entries(Image& mutated, Image& repaired) {
  VolumeReader before(mutated.volume());
  VolumeReader after(repaired.volume());
  const uint64_t size = mutated.volume().geometry().logical_blocks;
  for (const auto& [logical, content] : mutated.contents) {
    const uint64_t block = mutated.block_of(logical);
    try {
      if (logical >= size || before.entry(LogicalBlock(logical)) != block) continue;
    } catch (const Error&) {
      continue;
    }
    ASSERT_EQ(after.entry(LogicalBlock(logical)), block) << logical;
    ASSERT_EQ(memcmp(&repaired.data.content[block], &mutated.data.content[block], kBlockSize), 0);
  }
}

TEST_F(Repair, MakesAnyHostileMetadataSoundOrRefusesItUntouched) {
  const Contents contents{{0, 1}, {1, 2}, {2, 1}, {700, 3}, {701, 4}, {kFar, 1}, {kFar + 1, 5}};
  const char* wanted = getenv("MUTATION_SEEDS");
  const uint64_t seeds = wanted != nullptr ? std::stoull(wanted) : 300;
  std::array bases{Image({.data_blocks = 8192}, contents),
                   Image({.split = true, .stride = 15013}, contents)};
  uint64_t repaired = 0;
  for (uint64_t seed = 0; seed < seeds && !HasFailure(); ++seed) {
    Image& base = bases[seed % 2];
    Image image = base;
    SCOPED_TRACE("seed " + std::to_string(seed) + ": " +
                 testing::PrintToString(mutate_metadata(base.volume(), image.tables(), seed)));
    Image mutated = image;
    try {
      if (repair(image).damage.empty()) continue;
    } catch (const Error& error) {
      EXPECT_THAT(error.what(), testing::ContainsRegex("grow it back|newer|older|--metadata"));
      EXPECT_TRUE(image.same_bytes(mutated));
      continue;
    }
    ++repaired;
    EXPECT_EQ(check_volume(image.volume()).damage.text(), "");
    // A sequence of 0 is older than any label.
    if (const HeaderProbe probe = probe_header(mutated.tables());
        probe.fault == nullptr && probe.header.super.sequence != 0) {
      verify_volume(mutated.volume());
      expect_untouched_entries(mutated, image);
    }
    revert(image);
    dd_header header = probe_header(mutated.tables()).header;
    if (std::exchange(header.super.history, 0) != 0) {
      for (const unsigned copy : {0, 1}) write_header(mutated.tables(), header, copy);
    }
    EXPECT_TRUE(image.same_bytes(mutated));
    std::filesystem::remove(undo);
  }
  EXPECT_GT(repaired, seeds / 2);
}

}  // namespace
}  // namespace dedup
