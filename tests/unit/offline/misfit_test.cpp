// SPDX-License-Identifier: GPL-2.0-or-later
// Devices that are not as the volume left them: of different ages, too short, or with no
// superblock.
#include <gmock/gmock.h>

#include "image.hpp"
#include "offline/export.hpp"
#include "offline/verify.hpp"
#include "repair/repair.hpp"

namespace dedup {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;
using testing::ThrowsMessage;

constexpr Tolerance kAnyAge{.different_ages = true};
constexpr Tolerance kAnySize{.short_devices = true};

class Misfit : public testing::Test {
 protected:
  RepairReport repair(Image& image, Tolerance accepted = {}, bool keep_uncertain = false) {
    undo = scratch.fresh();
    RepairOptions options{{}, false, undo, hints};
    options.accepted = accepted;
    options.keep_uncertain = keep_uncertain;
    return repair_volume(image.devices(), options);
  }

  template <typename Refusal = Error>
  void expect_refusal(Image& image, Tolerance accepted, const char* words) {
    const Image before = image;
    EXPECT_THAT([&] { repair(image, accepted); }, ThrowsMessage<Refusal>(HasSubstr(words)));
    EXPECT_TRUE(image.same_bytes(before));
  }

  std::vector<Range> left_out_of_export(const Volume& volume) {
    ExportTarget target(scratch.fresh(), volume, false);
    return listed(export_volume(volume, target, {{}, true}).ranges);
  }

  Scratch scratch;
  std::string undo;
  HeaderHints hints;
};

// `current` has run since `earlier` was copied. In `mixed`, one device is the earlier one, and
// the first two blocks hold other data.
class Ages : public Misfit, public testing::WithParamInterface<Older> {
 protected:
  Ages() {
    earlier.start_and_stop();
    earlier.edit_descriptor(1, [](dd_descriptor& group) { group.fingerprints_stale = ~0ULL; });
    current = earlier;
    current.start_and_stop();
    mixed = current;
    mixed.*old_part = earlier.*old_part;
    for (const uint64_t logical : {0, 1})
      mixed.data.content[mixed.block_of(logical)][9] ^= std::byte{1};
  }

  static void expect_unfit(SparseDevice data, SparseDevice metadata) {
    EXPECT_THAT([&] { Volume(data, &metadata); }, ThrowsMessage<Error>(HasSubstr("is older")));
  }

  SparseDevice Image::*old_part = GetParam() == Older::kData ? &Image::data : &Image::metadata;
  // A block to each group, of which only the second has stale fingerprints.
  Image earlier{{.split = true, .stride = 30'000}, {{0, 1}, {1, 2}, {2, 3}}};
  Image current = earlier;
  Image mixed = earlier;
  const std::vector<Range> suspects{range(0, 1, Trouble::kLost), range(1, 1, Trouble::kUncertain)};
};

INSTANTIATE_TEST_SUITE_P(, Ages, testing::Values(Older::kData, Older::kMetadata),
                         [](const auto& test) {
                           return std::string(test.param == Older::kData ? "Data" : "Metadata");
                         });

TEST_P(Ages, AreNamedAndTakenOnlyOnRequest) {
  const char* words = GetParam() == Older::kData ? "data device is older than the metadata"
                                                 : "metadata device is older than the data";
  EXPECT_THAT([&] { mixed.volume(); }, ThrowsMessage<Error>(HasSubstr(words)));
  const Volume volume(mixed.data, &mixed.metadata, kAnyAge);
  EXPECT_TRUE(check_volume(volume).damage.has_only(DamageKind::kAge));
  EXPECT_THAT(left_out_of_export(volume),
              ElementsAre(range(0, 1, Trouble::kMismatch), range(1, 1, Trouble::kUncertain)));
  expect_refusal(mixed, {}, words);
  mixed.flip_bit(0, 1);
  mixed.flip_bit(DD_BACKUP_SUPER_BLOCK, 1);
  expect_refusal(mixed, {}, words);
  expect_refusal<UsageError>(current, kAnyAge, "leave out --accept-older");
}

TEST_P(Ages, RepairKeepsWhatIsProvenAndNoOtherCopyFitsAfterwards) {
  const Image before = mixed;
  const RepairReport report = repair(mixed, kAnyAge);
  EXPECT_EQ(listed(report.map.ranges), suspects);
  EXPECT_TRUE(report.lost_data());
  expect_contents(mixed, {range(0, 2, Trouble::kLost)});
  EXPECT_EQ(mixed.volume().header().super.notes.lost_blocks, 2);
  for (int runs = 0; runs < 3; ++runs, current.start_and_stop()) {
    for (const Image* other : {&earlier, &current}) {
      expect_unfit(mixed.data, other->metadata);
      expect_unfit(other->data, mixed.metadata);
    }
  }
  revert_repair(mixed.devices(), undo, false, false);
  EXPECT_TRUE(mixed.same_bytes(before));
}

TEST_P(Ages, WhatIsUncertainStaysReadableOnlyOnRequest) {
  const RepairReport report = repair(mixed, kAnyAge, true);
  EXPECT_EQ(listed(report.map.ranges), suspects);
  EXPECT_EQ(VolumeReader(mixed.volume()).entry(LogicalBlock(1)), mixed.block_of(1));
}

TEST_P(Ages, AStaleFingerprintVouchesOnlyForNewerData) {
  mixed.data.content[mixed.block_of(1)] = content_of(2);
  EXPECT_EQ(repair(mixed, kAnyAge).map.unproven_blocks, GetParam() == Older::kData ? 1 : 0);
}

TEST_P(Ages, AnInterruptedRepairNeverLetsWrongDataThrough) {
  const Image before = mixed;
  std::string first_undo;
  const auto act = [&] {
    repair(mixed, kAnyAge);
    first_undo = undo;
  };
  for_each_power_cut(mixed, 1, act, [&](Image& torn) {
    Image undone = torn;
    revert_repair(undone.devices(), first_undo, false, false);
    ASSERT_TRUE(undone.same_bytes(before));
    const bool is_unfit = Volume(torn.data, &torn.metadata, kAnyAge).older() != Older::kNeither;
    repair(torn, {.different_ages = is_unfit});
    expect_contents(torn, {range(0, 2, Trouble::kLost)});
  });
}

TEST_P(Ages, AMemberIsToldByItsStampOnTheSharedDevice) {
  const uint64_t first = DD_GROUP_BLOCKS + 5;
  Image member(MemberPlan{1, {{1, DD_GRANT_OWN}}, {{0, first}, {1, first + 1}}, {first}});
  member.start_and_stop();
  const Image copy = member;
  member.start_and_stop();
  const Image newer = member;
  member.*old_part = copy.*old_part;
  member.data.content.erase(first);
  expect_refusal(member, {}, "is older");
  repair(member, kAnyAge);
  expect_contents(member, {range(0, 1, Trouble::kLost)});
  EXPECT_FALSE(verify_volume(member.volume()).mismatched_blocks);
  expect_unfit(member.data, newer.metadata);
  expect_unfit(newer.data, member.metadata);
}

TEST_F(Misfit, EveryRepairOfSuperblocksLeavesDevicesOfOneAge) {
  const uint64_t block = DD_GROUP_BLOCKS + 5;
  for (Image base : {Image({.split = true}, {{0, 1}}),
                     Image(MemberPlan{1, {{1, DD_GRANT_OWN}}, {{0, block}}})}) {
    base.start_and_stop();
    base.start_and_stop();
    const bool is_member = is_in_cluster(base.volume().header().super);
    // A bit for each of the four copies that is lost. A member needs one at least.
    for (unsigned lost = 1; lost < (is_member ? 15 : 16); ++lost) {
      SCOPED_TRACE(lost);
      Image image = base;
      for (unsigned i = 0; i < 4; ++i) {
        if ((lost >> i & 1) == 0) continue;
        (i < 2 ? image.metadata : image.data).content.erase(dd_super_block(i % 2));
      }
      repair(image);
      expect_contents(image);
      EXPECT_EQ(image.volume().data_header().super.notes.stamp, 0);
    }
  }
}

TEST_F(Misfit, ALabelThatWasNeverStampedIsNotNewer) {
  Image image({.split = true}, {{0, 1}});
  dd_header label = image.volume().data_header();
  label.super.sequence = 9;
  for (const unsigned copy : {0, 1}) write_header(image.data, label, copy);
  expect_contents(image);
  image.wipe(0);
  repair(image);
  expect_contents(image);
}

void cut(SparseDevice& device, uint64_t blocks) {
  SparseDevice shorter(device.name(), blocks);
  shorter.content = {device.content.begin(), device.content.lower_bound(blocks)};
  device = shorter;
}

class Short : public Misfit, public testing::WithParamInterface<bool> {
 protected:
  Volume volume() { return {image.data, GetParam() ? &image.metadata : nullptr, kAnySize}; }

  Image image{{.split = GetParam()}, sample_contents()};
};

INSTANTIATE_TEST_SUITE_P(, Short, testing::Bool(), [](const auto& test) {
  return std::string(test.param ? "TwoDevices" : "OneDevice");
});

TEST_P(Short, AnUnusedEndCostsNothing) {
  cut(image.data, image.data.blocks() - 256);
  EXPECT_THAT([&] { image.volume(); },
              ThrowsMessage<Error>(AllOf(HasSubstr("by 1.0 MiB"), HasSubstr("export"))));
  EXPECT_TRUE(check_volume(volume()).damage.has_only(DamageKind::kSize));
  EXPECT_THAT(left_out_of_export(volume()), IsEmpty());
  expect_refusal(image, {}, "--accept-shorter");
  const Image before = image;
  EXPECT_FALSE(repair(image, kAnySize).lost_data());
  expect_contents(image);
  EXPECT_EQ(image.volume().data_header().super.data_blocks, image.data.blocks());
  revert_repair(image.devices(), undo, false, false);
  EXPECT_TRUE(image.same_bytes(before));
  repair(image, kAnySize);
  expect_refusal<UsageError>(image, kAnySize, "leave out --accept-shorter");
}

TEST_P(Short, WhatLayBeyondTheEndIsLostAndTheRestIsKept) {
  Contents contents;
  for (uint64_t logical = 0; logical < 400; ++logical) contents[logical] = logical + 1;
  const Image whole({.split = GetParam(), .stride = 199}, contents);
  for (const uint64_t kept : {399, 200, 100}) {
    image = whole;
    cut(image.data, image.block_of(kept));
    EXPECT_EQ(check_volume(volume()).blocks_beyond_end, 400 - kept);
    EXPECT_THAT(left_out_of_export(volume()),
                ElementsAre(range(kept, 400 - kept, Trouble::kUnreadable)));
    const std::vector lost{range(kept, 400 - kept, Trouble::kLost)};
    for_each_power_cut(
        image, kept, [&] { EXPECT_EQ(listed(repair(image, kAnySize).map.ranges), lost); },
        [&](Image& torn) {
          const dd_super super = probe_header(torn.tables()).header.super;
          repair(torn, {.short_devices = super.data_blocks > torn.data.blocks()});
          expect_contents(torn, lost);
        });
    expect_contents(image, lost);
    EXPECT_EQ(verify_volume(image.volume()).matching_blocks, kept);
  }
}

TEST_F(Misfit, MapPagesBeyondTheEndAreNeverTakenForEmpty) {
  for (const bool crashed : {false, true}) {
    Image image({.stride = 4001}, {{0, 1}, {kFar, 2}});
    if (crashed) image.crash();
    cut(image.data, image.page_of(kFar, 1));
    const RepairReport report = repair(image, kAnySize);
    EXPECT_TRUE(report.lost_data());
    EXPECT_THAT(listed(report.map.ranges),
                ElementsAre(range(1 << 27, 1 << 18, Trouble::kUncertain)));
    image.contents.erase(kFar);
    expect_contents(image);
  }
}

TEST_F(Misfit, AShortMetadataDeviceFitsWhileItHasRoomForTheTables) {
  Image image({.split = true}, sample_contents());
  image.edit_header([](dd_header& header) { header.super.metadata_blocks += 1000; });
  expect_refusal(image, {}, "metadata: The device is smaller");
  EXPECT_FALSE(repair(image, kAnySize).lost_data());
  expect_contents(image);
}

TEST_F(Misfit, WhatCannotFitIsRefusedWithTheLimit) {
  Image image({.split = true}, sample_contents());
  cut(image.metadata, image.metadata.blocks() - 1);
  expect_refusal(image, kAnySize, "at least 32 MiB");
  Image member(MemberPlan{});
  cut(member.data, member.data.blocks() - 1);
  expect_refusal(member, kAnySize, "cluster");
}

TEST_F(Misfit, RepairChangesTheSectorSizeAndRefusesHintsThatItHasNoUseFor) {
  Image image({.split = true}, sample_contents());
  for (const bool damaged : {false, true}) {
    if (damaged) image.set_count(image.block_of(kShared), 1);
    hints = {.name = "other"};
    expect_refusal<UsageError>(image, {}, "dedupctl rename");
    hints = {.logical_blocks = 1 << 29};
    expect_refusal<UsageError>(image, {}, "dedupctl resize");
    hints = {.sector_size = 512};
    expect_refusal<UsageError>(image, {}, "512-byte sectors already");
  }
  for (const unsigned size : {4096, 512}) {
    hints = {.sector_size = size};
    repair(image);
    EXPECT_EQ(image.volume().header().super.sector_size, size);
    EXPECT_EQ(image.volume().data_header().super.sector_size, size);
    expect_contents(image);
  }
}

TEST_F(Misfit, NoPartOfAVolumeIsAdvisedToBeFormatted) {
  const auto expect_advice = [](Image image, const std::function<void(Image&)>& injure) {
    injure(image);
    EXPECT_THAT([&] { image.volume(); }, ThrowsMessage<Error>(AllOf(HasSubstr("dedupctl repair"),
                                                                    Not(HasSubstr("format")))));
  };
  for (const uint64_t block : {DD_TABLE_ROOT, DD_TABLE_DIRECTORY}) {
    expect_advice(Image({}, {}), [&](Image& image) {
      wipe_superblocks(image.data);
      image.wipe(DD_HEAD_BLOCKS + block);
    });
  }
  const Image split({.split = true}, {});
  expect_advice(split, [](Image& image) { wipe_superblocks(image.data); });
  expect_advice(split, [](Image& image) { image.metadata.content.clear(); });
  Image member(MemberPlan{});
  wipe_superblocks(member.data);
  EXPECT_THAT(header_fault(member.data), HasSubstr("slots of a cluster"));
}

}  // namespace
}  // namespace dedup
