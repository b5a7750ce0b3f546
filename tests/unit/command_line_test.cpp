// SPDX-License-Identifier: GPL-2.0-or-later
// dedupctl on image files. What needs the module is in tests/guest/cases/dedupctl.sh.
#include <gmock/gmock.h>
#include <sys/wait.h>

#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>

#include "admin/identity.hpp"
#include "admin/roster.hpp"
#include "admin/setup.hpp"
#include "base/error.hpp"
#include "disk/formatter.hpp"
#include "disk/volume.hpp"

namespace dedup {
namespace {

namespace fs = std::filesystem;
using testing::AllOf;
using testing::HasSubstr;

// Runs in a folder of its own, which starts with two blank images, `a` and `b`.
class CommandLine : public testing::Test {
 protected:
  void SetUp() override {
    ASSERT_NE(mkdtemp(folder_.data()), nullptr);
    fs::current_path(folder_);
    ASSERT_EQ(shell("truncate -s 64M a b"), 0);
  }
  void TearDown() override {
    fs::current_path(previous_);
    fs::remove_all(folder_);
  }

  int shell(const std::string& command) {
    const int status = std::system(("PATH=$PATH:/sbin; (" + command + ") >output 2>&1").c_str());
    std::ifstream file("output");
    output.assign(std::istreambuf_iterator<char>(file), {});
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
  }
  int dedupctl(const std::string& arguments) { return shell("'" DEDUPCTL "' " + arguments); }

  nlohmann::json json(const std::string& arguments) {
    EXPECT_EQ(dedupctl(arguments + " --json"), 0) << output;
    return nlohmann::json::parse(output);
  }

  void expect_refusal(int status, const std::string& arguments, const std::string& words) {
    SCOPED_TRACE(arguments);
    const auto before = std::pair(fs::last_write_time("a"), fs::last_write_time("b"));
    EXPECT_EQ(dedupctl(arguments), status);
    EXPECT_THAT(output, HasSubstr(words));
    EXPECT_TRUE(before == std::pair(fs::last_write_time("a"), fs::last_write_time("b")));
  }

  static void poke(const char* image, std::streamoff offset, const std::string& bytes) {
    std::fstream(image, std::ios::in | std::ios::out | std::ios::binary).seekp(offset) << bytes;
  }

  static void check_reuse() {
    const FileDevice device("a", Access::kRead);
    check_not_reused(device, probe_header(device).header);
  }

  std::string output;

 private:
  fs::path previous_ = fs::current_path();
  std::string folder_ = testing::TempDir() + "dedupctl-XXXXXX";
};

TEST_F(CommandLine, FormatDefaultsToWhatFitsAutoAndSmallSectors) {
  const auto made = json("format a");
  EXPECT_EQ(made, json("info a"));
  EXPECT_EQ(made["logical_blocks"], 60 * 256);
  EXPECT_EQ(made["hash"], "auto");
  EXPECT_EQ(made["sector_size"], 512);
  EXPECT_EQ(made["clean"], true);
  EXPECT_EQ(made["data_blocks_used"], 0);
  EXPECT_NE(made["uuid"], json("format b")["uuid"]);
}

TEST_F(CommandLine, FormatStoresItsOptions) {
  json("format a --metadata b --name list --size 4P --hash xxhash64 --sector-size 4096");
  const auto info = json("info a --metadata b");
  EXPECT_EQ(info["name"], "list");
  EXPECT_EQ(info["logical_blocks"], 1ULL << 40);
  EXPECT_EQ(info["hash"], "xxhash64");
  EXPECT_EQ(info["sector_size"], 4096);
  EXPECT_EQ(info["metadata_device_blocks"], 16384);
}

TEST_F(CommandLine, InfoTellsWhatOneDeviceOfTwoKnows) {
  const auto made = json("format a --metadata b");
  EXPECT_EQ(json("info b"), made);
  EXPECT_EQ(json("info a")["uuid"], made["uuid"]);
  EXPECT_EQ(json("info a")["clean"], nullptr);
  expect_refusal(1, "info b --metadata a", "swapped");
}

TEST_F(CommandLine, InfoShowsAnyStoredNameAsText) {
  dd_header header = format_devices({"a", {}}, {});
  strcpy(header.super.name, "\"\033[2J\xff");
  header.super.sequence = 2;
  {
    FileDevice device("a", Access::kWrite);
    write_header(device, header, 1);
  }
  EXPECT_EQ(json("info a")["name"], "\"\033[2J\uFFFD");
  EXPECT_EQ(dedupctl("info a"), 0);
  EXPECT_THAT(output, HasSubstr(R"("\x1b[2J\xff)"));
}

TEST_F(CommandLine, WrongUsageExitsWith2AndWritesNothing) {
  expect_refusal(2, "", "Subcommands");
  expect_refusal(2, "frobnicate", "frobnicate");
  expect_refusal(2, "format", "DEV is required: see dedupctl format --help");
  expect_refusal(2, "format a b", "not expected");
  expect_refusal(2, "format a --hash md5", "sha256");
  expect_refusal(2, "format a --sector-size 1024", "4096");
  expect_refusal(2, "format a --size 4097", "multiple of 4 KiB");
  expect_refusal(2, "format a --size 0", "between 4K and 4P");
  expect_refusal(2, "format a --size 4097T", "between 4K and 4P");
  for (const std::string size : {"''", "1.5", "16384P", "99999999999999999999999", "-4096"}) {
    expect_refusal(2, "format a --size " + size, "is not a size");
  }
  expect_refusal(2, "format a --name 'my disk'", "cannot be a name");
  expect_refusal(2, "create 'a;b' a", "cannot be a name");
  expect_refusal(2, "create --set policy=some v a", "policy takes");
  expect_refusal(2, "set v policy=off colour=red", "Unknown setting 'colour'");
  expect_refusal(2, "get v colour", "low_water_percent");
  expect_refusal(2, "map v 4K", "needs a LENGTH");
  expect_refusal(2, "map v 1 4K", "START '1' is not a multiple");
  expect_refusal(2, "resize v --size 4097T", "between 4K and 4P");
  expect_refusal(2, "clone v 0 4K 8K --force", "overlap");
  expect_refusal(2, "clone v 8K 0 12K", "overlap");
  expect_refusal(2, "clone v 0 4097 4K", "TO '4097' is not a multiple");
  expect_refusal(2, "clone v 0 4K 0", "LENGTH is 0");
  expect_refusal(2, "top v --interval nan", "0.1 to 3600");
  expect_refusal(2, "top v --count -1", "0 or more");
  expect_refusal(2, "health /dev/none", "not a volume's name");
  expect_refusal(2, "estimate", "PATH is required");
  expect_refusal(2, "estimate a b --fast", "Unknown option '--fast'");
  expect_refusal(2, "estimate a --memory 1K", "256K to 1G");
  expect_refusal(2, "stop /dev/none", "not a volume's name");
  for (const std::string words :
       {"add", "add a 0", "remove", "remove a 0", "remove a --protect", "list a", "move"}) {
    expect_refusal(2, "range v " + words, "add LABEL START LENGTH");
  }
  expect_refusal(2, "range v add '' 0 4K", "LABEL has 0 bytes");
  expect_refusal(2, "range v remove " + std::string(100, 'x'), "1 to 99");
  expect_refusal(2, "range v add stats 0 0", "LENGTH is 0");
  expect_refusal(2, "range v add -- --json 0 0", "LENGTH is 0");
}

TEST_F(CommandLine, WhatCannotHoldAVolumeIsNamed) {
  ASSERT_EQ(shell("mkfifo fifo && ln a link && truncate -s 31M small"), 0);
  expect_refusal(1, "format missing", "missing: Cannot open it: No such file");
  expect_refusal(1, "format a --metadata ''", "No such file");
  expect_refusal(1, "format fifo", "fifo: This is neither");
  expect_refusal(1, "info .", "neither");
  expect_refusal(1, "info a", "a: The device is not formatted");
  expect_refusal(1, "format a --metadata link", "same device");
  expect_refusal(1, "format a --metadata small --force", "small (31.0 MiB)");
  expect_refusal(1, "create v a", "losetup");
}

TEST_F(CommandLine, AnImageThatAnotherToolHasOpenIsInUse) {
  json("format a");
  const FileDevice reader("a", Access::kRead);
  expect_refusal(1, "format a --force", "in use");
  EXPECT_EQ(dedupctl("info a"), 0);
}

TEST_F(CommandLine, FormatDestroysAFilesystemOnEitherDeviceOnlyWithForce) {
  ASSERT_EQ(shell("mkfs.ext4 -q -L photos b"), 0) << output;
  expect_refusal(1, "format b", "ext4 labelled 'photos': add --force");
  expect_refusal(1, "format a --metadata b", "b: The device holds");
  json("format a --metadata b --force");
  EXPECT_EQ(shell("blkid -p b"), 2) << output;
}

TEST_F(CommandLine, FormatRefusesAPartitionTable) {
  poke("a", 446, std::string("\0\0\0\0\x83\0\0\0\0\x08\0\0\0\x08\0\0", 16));
  poke("a", 510, "\x55\xaa");
  expect_refusal(1, "format a", "partition table of type dos");
}

TEST_F(CommandLine, ForceWipesASignatureAtTheEndOfTheDevice) {
  // The magic of an MD RAID member, in the place of its version 0.90.
  poke("a", (64 << 20) - 65536, "\xfc\x4e\x2b\xa9");
  expect_refusal(1, "format a", "linux_raid_member");
  json("format a --force");
  EXPECT_EQ(shell("blkid -p a"), 2) << output;
}

TEST_F(CommandLine, FormatRefusesAnyTraceOfAVolume) {
  json("format a --name home");
  expect_refusal(1, "format a", "holds a dedup volume named 'home'");
  poke("a", 0, std::string(kBlockSize, 0));
  expect_refusal(1, "format a", "backup superblock");
  EXPECT_EQ(json("info a")["damaged_superblocks"], 1);
  poke("a", DD_BACKUP_SUPER_BLOCK * kBlockSize + 100, "damage");
  expect_refusal(1, "format a", "damaged");
  EXPECT_EQ(json("format a --force")["damaged_superblocks"], 0);
}

TEST_F(CommandLine, ADeviceCountsAsReusedOnceAnotherToolHasMarkedIt) {
  json("format a");
  // The volume's own data may look like anything.
  poke("a", (64 << 20) - 65536, "\xfc\x4e\x2b\xa9");
  EXPECT_NO_THROW(check_reuse());

  json("format a --force");
  poke("a", 1024, std::string("\1\0\0\0\xff\0\0\0", 8));
  poke("a", 4086, "SWAPSPACE2");
  EXPECT_THROW(check_reuse(), Error);

  poke("a", 0, std::string(kBlockSize, 0));
  EXPECT_NO_THROW(check_reuse());
  ASSERT_EQ(shell("mkswap a"), 0);
  EXPECT_THROW(check_reuse(), Error);
}

TEST_F(CommandLine, DrbdsMetadataBeyondTheVolumeMakesTheDeviceALeg) {
  json("format a");
  ASSERT_EQ(shell("truncate -s 65M a"), 0);
  poke("a", (65 << 20) - 4096 + 60, "\x83\x74\x02\x6b");
  // Newer libblkid also wants each bit of the bitmap to stand for 4096 bytes.
  poke("a", (65 << 20) - 4096 + 82, "\x10");
  expect_refusal(1, "new-uuid a", "ends with a signature of type drbd");
}

TEST(DefaultSize, LeavesRoomForAFullMapAndTheReserves) {
  for (uint64_t blocks = DD_MIN_DEVICE_BLOCKS; blocks < 1ULL << 40; blocks += blocks / 7 + 1) {
    for (const uint64_t metadata : {0ULL, dd_min_metadata_blocks(blocks)}) {
      const dd_geometry geometry{1, blocks, metadata, 0};
      dd_usage full{};
      const uint64_t logical = fitting_logical_blocks(geometry);
      for (uint64_t pages = logical, level = 0; level < DD_MAP_ROOT_LEVEL; ++level) {
        pages = (pages + DD_MAP_SLOTS - 1) / DD_MAP_SLOTS;
        full.tree_used += pages;
      }
      const dd_space_figures space = dd_space_figures_of(&geometry, &full, true);
      ASSERT_GT(space.data_total, logical) << blocks;
      ASSERT_LT(space.data_total - logical, 1024 + logical / 10000) << blocks;
      ASSERT_GT(space.metadata_total, space.metadata_used) << blocks;
    }
  }
}

TEST_F(CommandLine, RenameChangesBothImagesAndNothingElse) {
  auto expected = json("format a --metadata b --name old --store memory=8M");
  EXPECT_EQ(expected["settings"]["memory"], 8 << 20);
  expect_refusal(2, "rename a 'new one' --metadata b", "cannot be a name");
  expect_refusal(1, "rename a new", "--metadata");
  EXPECT_EQ(dedupctl("rename a new --metadata b"), 0) << output;
  expected["name"] = "new";
  EXPECT_EQ(json("info a --metadata b"), expected);
  EXPECT_EQ(json("info a")["name"], "new");
}

// Fails every write from some number on.
class DyingDevice final : public BlockDevice {
 public:
  DyingDevice(const char* path, int& writes_left)
      : file_(path, Access::kWrite), left_(&writes_left) {}

  std::string name() const override { return file_.name(); }
  uint64_t blocks() const override { return file_.blocks(); }
  void read(PhysicalBlock first, std::span<std::byte> buffer) const override {
    file_.read(first, buffer);
  }
  void write(PhysicalBlock first, std::span<const std::byte> buffer) override {
    if ((*left_)-- <= 0) throw Error("The power is cut");
    file_.write(first, buffer);
  }
  void flush() override {}

 private:
  FileDevice file_;
  int* left_;
};

TEST_F(CommandLine, NewUuidKeepsTheChecksumsAndFinishesAfterAnyInterruption) {
  for (const bool split : {false, true}) {
    const std::string devices = split ? "a --metadata b" : "a";
    for (int writes = 0, left = -1; left < 0; ++writes) {
      SCOPED_TRACE(devices + ", writes: " + std::to_string(writes));
      const auto before = json("format --force " + devices);
      left = writes;
      try {
        DyingDevice data("a", left);
        DyingDevice metadata("b", left);
        write_new_uuid(data, split ? &metadata : nullptr);
      } catch (const Error&) {
        ASSERT_EQ(dedupctl("new-uuid " + devices), 0) << output;
      }
      EXPECT_NE(json("info " + devices)["uuid"], before["uuid"]);
      EXPECT_EQ(json("check " + devices)["damaged"], false);
    }
  }
}

TEST_F(CommandLine, NewUuidDoesNotPairACopyWithItsOriginal) {
  json("format a --metadata b");
  ASSERT_EQ(shell("cp a c && cp b d"), 0);
  ASSERT_EQ(dedupctl("new-uuid c --metadata d"), 0) << output;
  expect_refusal(1, "new-uuid a --metadata d", "different volumes");
  expect_refusal(1, "destroy a --metadata d --yes", "different volumes");
}

TEST_F(CommandLine, DestroyAsksOnATerminalAndOtherwiseNeedsYes) {
  const auto answer = [&](const std::string& line) {
    return shell("echo " + line + " | script -qec \"'" DEDUPCTL "' destroy a\" /dev/null");
  };
  expect_refusal(1, "destroy a --yes", "holds no volume");
  json("format a --name home");
  expect_refusal(1, "destroy a </dev/null", "named 'home' and all its data: add --yes");
  EXPECT_EQ(answer("''"), 1);
  EXPECT_THAT(output, HasSubstr("[y/N]"));
  EXPECT_EQ(json("info a")["name"], "home");
  EXPECT_EQ(answer("Yes"), 0) << output;
  expect_refusal(1, "info a", "not formatted");
}

TEST_F(CommandLine, TheHostsRecordReadsAsAnEditorSavesIt) {
  const std::string uuid = "01234567-89ab-4def-8123-456789abcdef";
  setenv("DEDUP_VOLUMES_DIR", "etc/volumes", 1);
  const roster::Entry entry{uuid, "a#=b", "host", "lv:x,drbd"};
  roster::put(entry);
  EXPECT_EQ(roster::find(uuid), entry);
  std::ofstream(roster::folder() / uuid) << "\xef\xbb\xbfname=home \r\n\r\n# name = old\r\n";
  std::ofstream(roster::folder() / (uuid + "~")) << "name = backup";
  EXPECT_EQ(json("autostart"), nlohmann::json::array({{{"name", "home"}, {"uuid", uuid}}}));
  std::ofstream(roster::folder() / uuid) << "name = ../x";
  EXPECT_THROW(roster::find(uuid), Error);
  unsetenv("DEDUP_VOLUMES_DIR");
}

TEST_F(CommandLine, CheckGivesJsonAlsoWithoutAUsableSuperblock) {
  const auto verdict = [&](const std::string& devices) {
    EXPECT_EQ(dedupctl("check --json " + devices + " 2>/dev/null"), 1);
    return nlohmann::json::parse(output);
  };
  EXPECT_EQ(verdict("a")["damage"][0]["kind"], "superblock");
  json("format a --metadata b");
  EXPECT_EQ(verdict("a")["damaged"], nullptr);
  for (const uint64_t block : {0ULL, DD_BACKUP_SUPER_BLOCK}) {
    poke("b", static_cast<std::streamoff>(block * kBlockSize + 100), "damage");
  }
  EXPECT_EQ(verdict("a --metadata b")["damaged"], true);
}

TEST_F(CommandLine, EstimateFindsThatFourCopiesSaveThreeQuartersAndKeepsZerosApart) {
  ASSERT_EQ(shell("mkdir -p t/u && seq 300000 >t/1 && cp t/1 t/2 && cp t/1 t/u/3 && cp t/1 '[4,5]' "
                  "&& ln t/1 t/hard && ln -s 1 t/soft && ln -s .. t/u/loop && mkfifo t/fifo && "
                  "head -c 8192 /dev/zero >t/zeros && : >t/empty && truncate -s 1T t/hole"),
            0);
  const auto estimate = json("estimate t '[4,5]'");
  EXPECT_EQ(estimate["saved_percent"], 75);
  EXPECT_EQ(estimate["zero_blocks"], (1 << 28) + 2);
  EXPECT_EQ(estimate["sampled"], false);
  EXPECT_GT(estimate["compression_saved_percent"], 60);
  EXPECT_GT(estimate["compression_alone_saved_percent"], 60);
  EXPECT_GT(estimate["total_saved_percent"], 90);
  EXPECT_EQ(estimate["warnings"].size(), 0);
  EXPECT_EQ(json("estimate t/empty")["saved_percent"], 0);
  expect_refusal(1, "estimate t missing", "missing: Cannot read it: No such file");
  expect_refusal(1, "estimate t/fifo", "not a file, a folder or a block device");
}

TEST_F(CommandLine, EstimateWarnsOfEncryptedOrCompressedData) {
  ASSERT_EQ(shell("head -c 1M /dev/urandom >random && cp '" DEDUPCTL "' program && "
                  "gzip -1 <program >packed"),
            0);
  for (const std::string file : {"random", "packed", "program"}) {
    EXPECT_EQ(dedupctl("estimate " + file), 0);
    EXPECT_EQ(output.find("encrypted or compressed") != std::string::npos, file != "program")
        << file << output;
  }
}

TEST_F(CommandLine, HelpListsEverySettingAndVersionSucceeds) {
  EXPECT_EQ(dedupctl("set --help"), 0);
  for (const dd_setting_info& info : dd_settings) {
    EXPECT_THAT(output, AllOf(HasSubstr(info.key), HasSubstr(info.meaning)));
  }
  EXPECT_EQ(dedupctl("--version"), 0);
  EXPECT_THAT(output, testing::MatchesRegex("dedupctl [0-9.]+\nmodule [^\n]+\nformat [0-9]+\n"));
}

TEST_F(CommandLine, AReportThatCannotBeWrittenIsAFailure) {
  json("format a");
  expect_refusal(1, "info a >/dev/full", "standard output");
}

}  // namespace
}  // namespace dedup
