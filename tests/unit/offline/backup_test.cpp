// SPDX-License-Identifier: GPL-2.0-or-later
// verify --mend on a stopped volume.
#include "mend/backup.hpp"

#include <gmock/gmock.h>

#include "disk/owner.hpp"
#include "folder.hpp"
#include "offline/check.hpp"

namespace dedup {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

// Blocks 0 to 3 are packed, and 10, 20 and 30 share one.
class Backups : public testing::Test, protected Folder {
 protected:
  Backups() {
    for (const auto& [logical, content] : image.contents)
      if (logical < backup.blocks()) backup.content[logical] = content_of(content);
  }

  void spoil(uint64_t logical) {
    image.data.content[dd_home_block(image.block_of(logical))][2000] ^= std::byte{1};
  }

  std::vector<Range> mend() {
    VerifyReport found = verify_volume(image.volume());
    const BackupReport report = mend_from_backup(image.volume(), found, backup, image.data);
    store_findings(image.volume(), found, image.tables(), 1);
    return listed(report.ranges);
  }

  static Range result(uint64_t first, Cure cure, uint64_t length = 1,
                      Trouble trouble = Trouble::kMismatch) {
    return {LogicalBlock(first), length, trouble, cure};
  }

  Image image{{.data_blocks = 9000, .logical_blocks = 600, .packed_below = 4},
              {{0, 1}, {1, 2}, {2, 3}, {3, 4}, {10, 5}, {11, 6}, {20, 5}, {30, 5}, {500, 7}}};
  SparseDevice backup{"backup", 400};
};

TEST_F(Backups, AnySharersAddressMendsThemAllAndAPowerCutDoesNoHarm) {
  spoil(10);
  store_findings(image.volume(), verify_volume(image.volume()), image.tables(), 1);
  backup.content[10] = content_of(99);
  backup.unreadable = {20};
  for_each_power_cut(
      image, 1,
      [&] {
        EXPECT_THAT(mend(), ElementsAre(result(10, Cure::kMended), result(20, Cure::kMended),
                                        result(30, Cure::kMended)));
      },
      [](Image& torn) {
        if (check_volume(torn.volume()).bad_blocks == 0) expect_contents(torn);
        EXPECT_EQ(check_metadata(torn.volume()).damage.text(), "");
      });
  expect_contents(image);
}

TEST_F(Backups, WhatCannotBeProvenIsNotWrittenAndSaysWhy) {
  for (const uint64_t logical : {0, 11, 500}) spoil(logical);
  image.set_entry(40, DD_ENTRY_LOST);
  backup.content[11][0] ^= std::byte{1};
  const Block before = image.data.content[image.block_of(11)];
  EXPECT_THAT(mend(), ElementsAre(result(0, Cure::kPacked, 4), result(11, Cure::kBackupDiffers),
                                  result(40, Cure::kNoFingerprint, 1, Trouble::kLost),
                                  result(500, Cure::kNotInBackup)));
  EXPECT_TRUE(image.data.content[image.block_of(11)] == before);
  EXPECT_EQ(check_volume(image.volume()).bad_blocks, 3);
}

TEST_F(Backups, AStaleFingerprintDoesNotBringOldContentBack) {
  image.data.content[image.block_of(11)] = content_of(99);
  image.data.unreadable = {image.block_of(11)};
  image.edit_descriptor(0, [](dd_descriptor& group) { group.fingerprints_stale = ~0ULL; });
  EXPECT_THAT(mend(), ElementsAre(result(11, Cure::kNoFingerprint, 1, Trouble::kUnreadable)));
  EXPECT_TRUE(image.data.content[image.block_of(11)] == content_of(99));
}

TEST_F(Backups, ABlockThatIsKnownToDifferKeepsItsFingerprintInAStalePage) {
  spoil(11);
  store_findings(image.volume(), verify_volume(image.volume()), image.tables(), 1);
  image.edit_descriptor(0, [](dd_descriptor& group) { group.fingerprints_stale = ~0ULL; });
  EXPECT_THAT(mend(), ElementsAre(result(11, Cure::kMended)));
  expect_contents(image);
}

TEST_F(Backups, ABlockThatDoesNotReadBackStaysOnRecord) {
  image.data.unreadable = {image.block_of(11)};
  EXPECT_THAT(mend(), ElementsAre(result(11, Cure::kWriteFailed, 1, Trouble::kUnreadable)));
  EXPECT_EQ(check_volume(image.volume()).bad_blocks, 1);
}

TEST_F(Backups, AMemberWritesOnlyItsOwnBlocks) {
  constexpr uint64_t kOwn = DD_GROUP_BLOCKS + 5;
  constexpr uint64_t kHeld = 2 * DD_GROUP_BLOCKS + 5;
  image = Image(MemberPlan{
      .grants = {{1, DD_GRANT_OWN}}, .mapped = {{0, kOwn}, {1, kHeld}}, .ledger = {kHeld}});
  backup.content = {{0, content_of(kOwn)}, {1, content_of(kHeld)}};
  spoil(0);
  spoil(1);
  EXPECT_THAT(mend(), ElementsAre(result(0, Cure::kMended), result(1, Cure::kForeign)));
  EXPECT_FALSE(image.data.content[kHeld] == content_of(kHeld));
}

TEST_F(Backups, TheCommandSaysWhetherDamageIsLeft) {
  spoil(10);
  spoil(11);
  backup.content[11] = content_of(99);
  save_device(image.data);
  save_device(backup);
  const auto first = json(1, "verify data --mend backup");
  EXPECT_EQ(first["mended_blocks"], 3);
  EXPECT_EQ(first["unmended_blocks"], 1);
  EXPECT_EQ(first["ranges"][1]["result"], "backup_differs");
  EXPECT_EQ(dedupctl("verify data --mend backup"), 1);
  EXPECT_THAT(output, HasSubstr("the backup has other content"));
  backup.content[11] = content_of(6);
  save_device(backup);
  EXPECT_EQ(json(0, "verify data --mend backup")["damaged"], false);
  EXPECT_EQ(dedupctl("check data"), 0);
  EXPECT_EQ(json(0, "verify data --mend backup")["mended_blocks"], 0);
}

TEST_F(Backups, TheCommandWritesNothingWhereItShouldNot) {
  spoil(10);
  save_device(backup);
  const auto expect_refusal = [&](int status, const std::string& options, const char* words) {
    save_device(image.data);
    const std::string before = text_of("data");
    EXPECT_EQ(dedupctl("verify data " + options), status);
    EXPECT_THAT(errors, HasSubstr(words));
    EXPECT_TRUE(text_of("data") == before) << options;
  };
  expect_refusal(2, "--mend backup --read-only", "--read-only");
  expect_refusal(1, "--mend missing", "missing: Cannot open");
  expect_refusal(1, "--mend ./data", "itself");
  image.set_count(image.block_of(10), 1);
  expect_refusal(1, "--mend backup", "repair first");
  image.edit_header([](dd_header& header) { header.super.flags = 0; });
  write_owner(image.data, image.volume().header().super, {"elsewhere"});
  expect_refusal(1, "--mend backup", "elsewhere");
}

}  // namespace
}  // namespace dedup
