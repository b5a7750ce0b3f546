// SPDX-License-Identifier: GPL-2.0-or-later
// check, verify, repair and export as people type them, on image files.
#include <gmock/gmock.h>

#include "disk/owner.hpp"
#include "folder.hpp"

namespace dedup {
namespace {

using testing::HasSubstr;

class Commands : public testing::Test, protected Folder {
 protected:
  static Image small(bool split) {
    return {{.split = split, .data_blocks = 9000, .logical_blocks = 600}, {{1, 1}, {2, 2}, {9, 1}}};
  }
  void spoil() { image.data.content[image.block_of(1)][9] ^= std::byte{1}; }

  Image image = small(false);
};

TEST_F(Commands, VerifyWritesOnlyANewFindingAndNotIfToldNotTo) {
  save_device(image.data);
  const auto saved = std::filesystem::last_write_time(path("data")) - std::chrono::hours(1);
  std::filesystem::last_write_time(path("data"), saved);
  EXPECT_EQ(json(0, "verify data")["record"], "unchanged");
  EXPECT_TRUE(std::filesystem::last_write_time(path("data")) == saved);

  spoil();
  save_device(image.data);
  EXPECT_EQ(json(1, "verify data --read-only")["record"], "not_updated");
  EXPECT_THAT(errors, HasSubstr("NOT UPDATED"));
  EXPECT_EQ(dedupctl("check data"), 0);
  EXPECT_EQ(json(1, "verify data")["record"], "updated");
  EXPECT_EQ(json(1, "check data")["bad_blocks"], 1);
  EXPECT_EQ(dedupctl("check data"), 1);
  EXPECT_THAT(output, HasSubstr("metadata is sound, but the data is DAMAGED"));
}

TEST_F(Commands, NothingIsWrittenBesideAnotherHost) {
  spoil();
  image.edit_header([](dd_header& header) { header.super.flags = 0; });
  write_owner(image.data, image.volume().header().super, {"elsewhere"});
  image.set_count(image.block_of(1), 1);
  save_device(image.data);
  EXPECT_EQ(json(1, "verify data")["record"], "not_updated");
  EXPECT_THAT(errors, HasSubstr("elsewhere"));
  EXPECT_EQ(dedupctl("repair data"), 1);
  EXPECT_THAT(errors, HasSubstr("elsewhere"));
  EXPECT_EQ(dedupctl("repair data --force"), 0) << errors;
}

TEST_F(Commands, ExportToStandardOutputGivesTheContentAndNothingElse) {
  save_device(image.data);
  ASSERT_EQ(dedupctl("export data copy"), 0);
  EXPECT_EQ(dedupctl("export data - --json"), 0);
  EXPECT_TRUE(output == text_of("copy"));
  EXPECT_EQ(nlohmann::json::parse(errors)["blocks_copied"], 3);
  EXPECT_EQ(dedupctl("export data - >/dev/full"), 1);
  EXPECT_THAT(errors, HasSubstr("No space"));
  EXPECT_EQ(dedupctl("export data - >>data"), 1);
  EXPECT_THAT(errors, HasSubstr("itself"));
}

TEST_F(Commands, EachNamesAShortDeviceAndExportSavesIt) {
  save_device(image.data);
  std::filesystem::resize_file(path("data"), (9000 - 256) * kBlockSize);
  EXPECT_EQ(json(1, "check data")["damage"][0]["kind"], "size");
  for (const char* command : {"verify data", "export data copy"}) {
    EXPECT_EQ(dedupctl(command), 0);
    EXPECT_THAT(errors, HasSubstr("smaller than its volume, by 1.0 MiB"));
  }
  EXPECT_EQ(dedupctl("info data"), 0);
  EXPECT_THAT(output, HasSubstr("smaller than its volume"));
  EXPECT_EQ(dedupctl("repair data"), 1);
  EXPECT_EQ(dedupctl("repair data --accept-shorter"), 0) << errors;
  EXPECT_EQ(dedupctl("check data"), 0);
}

TEST_F(Commands, EachNamesAnOlderDevice) {
  image = small(true);
  save_device(image.metadata);
  image.start_and_stop();
  save_device(image.data);
  EXPECT_EQ(json(1, "check data --metadata metadata")["damaged"], true);
  for (const std::string command : {"check data", "verify data", "repair data", "export data copy",
                                    "export data copy --keep-going"}) {
    EXPECT_EQ(dedupctl(command + " --metadata metadata"), 1) << command;
    EXPECT_THAT(output + errors, HasSubstr("metadata device is older"));
  }
  dedupctl("info data --metadata metadata");
  EXPECT_THAT(output + errors, HasSubstr("metadata device is older"));
  EXPECT_EQ(std::filesystem::file_size(path("copy")), 600 * kBlockSize);
  EXPECT_EQ(dedupctl("repair data --metadata metadata --accept-older --dry-run"), 1);
  EXPECT_EQ(dedupctl("repair data --metadata metadata --accept-older"), 0) << errors;
  EXPECT_EQ(dedupctl("check data --metadata metadata"), 0);
}

TEST_F(Commands, AnOptionThatWouldDoNothingIsAUsageError) {
  save_device(image.data);
  for (const char* command :
       {"repair data --name other", "repair data --size 1G", "repair data --sector-size 512",
        "repair data --accept-older", "repair data --accept-shorter",
        "repair data --keep-uncertain", "repair data --dry-run --undo file",
        "repair data --revert file --force", "repair data --revert file --memory 1G",
        "repair data --revert file --name other", "export data - --force",
        "export data copy --as-is", "verify data --rate 1M"}) {
    EXPECT_EQ(dedupctl(command), 2) << command;
  }
}

}  // namespace
}  // namespace dedup
