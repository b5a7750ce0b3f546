// SPDX-License-Identifier: GPL-2.0-or-later
// `dump` as people type it, on image files. tests/guest/cases/files.sh has pools and live volumes.
#include <dm-dedup/settings.h>
#include <fmt/format.h>
#include <gmock/gmock.h>

#include "disk/owner.hpp"
#include "dump/dump.hpp"
#include "folder.hpp"
#include "mutator.hpp"
#include "offline/record.hpp"

namespace dedup {
namespace {

class Dump : public testing::Test, protected Folder {
 protected:
  // Saves the image, and gives the text.
  std::string dump(Image& image, int status, const std::string& devices = "data") {
    for (const SparseDevice* device : {&image.data, &image.metadata}) {
      std::filesystem::remove(path(device->name()));
      save_device(*device);
    }
    records = json(status, "dump " + devices);
    EXPECT_EQ(dedupctl("dump " + devices), status) << errors;
    EXPECT_EQ(std::ranges::count(output, '\n'), records.size());
    EXPECT_EQ(records.back()["faults"], all("fault").size());
    return output;
  }

  std::vector<nlohmann::json> all(const std::string& kind) const {
    std::vector<nlohmann::json> found;
    for (const nlohmann::json& record : records) {
      if (record["record"] == kind) found.push_back(record);
    }
    return found;
  }

  // Logical block -> address.
  Contents dumped_map() const {
    Contents map;
    for (const nlohmann::json& record : records) {
      const bool is_packed = record["record"] == "packed";
      if (!is_packed && record["record"] != "extent") continue;
      const uint64_t first =
          is_packed ? dd_packed_address(record["pack"], record["pack_blocks"], record["place"])
                    : record["physical"].get<uint64_t>();
      for (uint64_t i = 0; i < record["blocks"]; ++i) {
        map[record["logical"].get<uint64_t>() + i] = first + i;
      }
    }
    return map;
  }

  static Contents built_map(const Image& image) {
    Contents map;
    for (const auto& each : image.contents) map[each.first] = image.block_of(each.first);
    return map;
  }

  static void put_table(Image& image, dd_page_id id, const Block& content) {
    Block page = content;
    dd_page_seal(page.data(), dd_checksum_seed(probe_header(image.tables()).header.super.uuid),
                 image.table(id), id);
    image.tables().content[image.table(id)] = page;
  }

  void expect_line(const std::string& text) const { EXPECT_THAT(output, testing::HasSubstr(text)); }

  nlohmann::json records;
};

TEST_F(Dump, GivesTheWholeMapAndCountsThatAgreeWithIt) {
  for (const Shape& shape :
       {Shape{.stride = 1}, Shape{.split = true}, Shape{.packed_below = 600}}) {
    Image image(shape, sample_contents());
    dump(image, 0, shape.split ? "data --metadata metadata" : "data");
    EXPECT_EQ(dumped_map(), built_map(image));
    EXPECT_EQ(all("packed").empty(), shape.packed_below == 0);
    EXPECT_EQ(all("page").size(), image.map_pages() + 1);
    Contents expected;
    for (const auto& [logical, address] : built_map(image)) ++expected[dd_home_block(address)];
    Contents counted;
    for (const nlohmann::json& run : all("count")) {
      for (uint64_t i = 0; run["use"] == "data" && i < run["blocks"]; ++i) {
        counted[run["first"].get<uint64_t>() + i] = run["references"];
      }
    }
    EXPECT_EQ(counted, expected);
  }
}

TEST_F(Dump, JoinsExtentsAcrossLeavesAndNeedsNoDataDevice) {
  Contents contents;
  for (uint64_t logical = 500; logical < 1100; ++logical) contents[logical] = logical;
  Image image({.split = true, .stride = 1}, contents);
  dump(image, 0, "metadata");
  expect_line(fmt::format("\nextent logical=500 blocks=600 physical={}\n", image.block_of(500)));
  dump(image, 1);
  expect_line("keeps its metadata on a device of its own");
}

TEST_F(Dump, GivesTheSmallTablesAndKeepsNamesOnOneLine) {
  Image image({}, {{1, 1}, {2, 2}});
  image.put_ranges({{0, {8, 4, DD_RANGE_PROTECT, "a \"b\"\n\\\xff"}}});
  image.set_entry(3, DD_ENTRY_LOST);
  image.set_entry(4, DD_ENTRY_LOST);
  Block page{};
  const dd_incident incident{3, 1700000000, "The volume is full"};
  memcpy(&page[DD_INCIDENT_FULL * DD_SECTOR_SIZE], &incident, sizeof(incident));
  put_table(image, {0, DD_KIND_INCIDENTS, 0}, page);
  DamageRecord record{Metadata(image.volume())};
  for (const uint64_t block : {700, 701}) record.set(PhysicalBlock(block), DD_FLAW_DIFFERS);
  record.for_each_changed_page(
      [&](PhysicalBlock block, const Block& bytes) { image.data.write(block, bytes); });
  image.edit_header([&](dd_header& header) {
    record.describe_in(header.super);
    header.super.compat |= DD_COMPAT_INCIDENTS;
    const int memory = dd_setting_find("memory");
    header.settings.present = 1ULL << memory | 1ULL << 55;
    header.settings.values[memory] = 8 << 20;
  });
  dump(image, 0);
  expect_line(R"(range label="a \x22b\x22\x0a\x5c\xff" first=8 blocks=4 protect=true)");
  expect_line("\nincident kind=full count=3 time=1700000000 text=\"The volume is full\"\n");
  expect_line("\nbad first=700 blocks=2 flaw=differs\n");
  expect_line("\nlost logical=3 blocks=2\n");
  expect_line("\nsetting key=memory value=8M\nunknown_setting number=55 value=0\n");
  image.flip_bit(image.table({0, DD_KIND_INCIDENTS, 0}), DD_INCIDENT_FULL);
  dump(image, 1);
  expect_line("fault part=incidents");
}

// What no change of it alters cannot be in a dump, in any encoding.
TEST_F(Dump, DoesNotDependOnDataFingerprintsTheSecretOrTheWayToEtcd) {
  Image plain({.packed_below = 600}, sample_contents());
  plain.edit_header([](dd_header& header) { header.super.flags = 0; });
  Image member(MemberPlan{.grants = {{1, DD_GRANT_OWN}},
                          .mapped = {{5, DD_GROUP_BLOCKS + 9}},
                          .ledger = {DD_GROUP_BLOCKS + 9}});
  const auto dump_with = [&](Image& image, uint8_t filler, const std::string& devices) {
    Block filled;
    filled.fill(std::byte{filler});
    for (const auto& [logical, address] : built_map(image)) {
      const uint64_t block = dd_home_block(address);
      for (unsigned i = 0; i < std::max(1U, dd_pack_length(address)); ++i) {
        image.data.content[block + i] = filled;
      }
      put_table(
          image,
          fingerprints_id(block / DD_GROUP_BLOCKS, block % DD_GROUP_BLOCKS / DD_FINGERPRINT_SLOTS),
          filled);
    }
    put_table(image, {0, DD_KIND_CONTACT, 0}, filled);
    write_owner(image.tables(), image.volume().header().super, {"host", std::string(32, filler)});
    for (SparseDevice* device : {&image.data, &image.tables()}) {
      dd_header header = probe_header(*device).header;
      std::ranges::fill(header.super.notes.secret, filler);
      for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) write_header(*device, header, copy);
    }
    const std::string text = dump(image, 0, devices);
    return text + records.dump();
  };
  EXPECT_EQ(dump_with(plain, 'a', "data"), dump_with(plain, 'b', "data"));
  expect_line("\nowner host=host\n");
  const std::string both = "shared --metadata member0";
  EXPECT_EQ(dump_with(member, 'a', both), dump_with(member, 'b', both));
  EXPECT_EQ(all("slot").size(), kMembers);
  expect_line(fmt::format("\nledger first={} blocks=1\n", DD_GROUP_BLOCKS + 9));
  EXPECT_THAT(output, testing::Not(testing::HasSubstr("machine")));

  // Nor on data that has landed on a table.
  const auto dump_over = [&](uint64_t block, uint8_t filler) {
    Image image = plain;
    image.data.content[block].fill(std::byte{filler});
    return dump(image, 1);
  };
  for (const uint64_t block : {plain.page_of(0), plain.table(counts_id(0, 0)),
                               plain.table(directory_id(0)), uint64_t{0}}) {
    EXPECT_EQ(dump_over(block, 'a'), dump_over(block, 'b')) << block;
  }
}

std::string dump_in_memory(Image& image, bool is_split) {
  char* bytes = nullptr;
  size_t size = 0;
  FILE* file = open_memstream(&bytes, &size);
  dump::write_dump({file, false}, image.data, is_split ? &image.metadata : nullptr, false);
  fclose(file);
  const std::unique_ptr<char, void (*)(void*)> owner(bytes, free);
  return {bytes, size};
}

// As a misdirected write leaves it, with and without the end of the sector that was there.
TEST_F(Dump, ShowsNothingOfDataThatHasLandedOnAnyBlockOfTheMetadata) {
  Image sound({.split = true}, {{1, 1}, {2, 1}, {600, 2}, {kFar, 3}});
  sound.put_ranges({{0, {8, 4, 0, "label"}}});
  write_owner(sound.tables(), sound.volume().header().super, {"host", "id"});
  const std::string whole = dump_in_memory(sound, true);
  size_t noticed = 0;
  for (const auto& entry : sound.metadata.content) {
    for (const size_t length : {size_t{200}, size_t{kBlockSize}}) {
      const auto dump_over = [&](char filler) {
        Image image = sound;
        memset(image.metadata.content[entry.first].data(), filler, length);
        return dump_in_memory(image, true);
      };
      const std::string text = dump_over('a');
      ASSERT_EQ(text, dump_over('b')) << entry.first;
      ASSERT_THAT(text, testing::HasSubstr("\nend faults=")) << entry.first;
      if (text == whole) continue;
      ++noticed;
      ASSERT_THAT(text, testing::HasSubstr("\nfault part=")) << entry.first;
    }
  }
  EXPECT_GT(noticed, 2 * sound.map_pages());
}

TEST_F(Dump, EndsWhateverLiesUnderSoundChecksums) {
  for (const Shape& shape : {Shape{.split = true}, Shape{.packed_below = 600}}) {
    Image sound(shape, sample_contents());
    unsigned faulty = 0;
    for (uint64_t seed = 0; seed < 60; ++seed) {
      Image image = sound;
      mutate_metadata(sound.volume(), image.tables(), seed);
      const std::string text = dump_in_memory(image, shape.split);
      ASSERT_THAT(text, testing::HasSubstr("\nend faults=")) << seed;
      faulty += text.ends_with("end faults=0\n") ? 0 : 1;
    }
    EXPECT_GT(faulty, 0);
  }
}

TEST_F(Dump, SaysWhatIsDamagedAndGivesTheRest) {
  Image image({}, sample_contents());
  Contents expected = built_map(image);
  image.flip_bit(image.page_of(0), 1);
  image.flip_bit(image.table(counts_id(0, 0)));
  dump(image, 1);
  expect_line("\nunknown logical=64 blocks=64\n");
  expect_line(fmt::format("The map page in block {}: It has a bad checksum", image.page_of(0)));
  expect_line("Count page 0 of group 0 has a bad checksum (sectors 0x1)");
  expected.erase(expected.lower_bound(64), expected.lower_bound(128));
  EXPECT_EQ(dumped_map(), expected);

  wipe_superblocks(image.data);
  dump(image, 1);
  expect_line("the superblock that a repair would make");
  EXPECT_EQ(dumped_map(), expected);
}

TEST_F(Dump, WhatAPowerCutLeavesIsNoFault) {
  Image image({}, sample_contents());
  image.crash();
  dump(image, 0);
  expect_line(" open=true ");
  EXPECT_TRUE(all("count").empty());
  EXPECT_EQ(dumped_map(), built_map(image));
}

TEST_F(Dump, ReadsAShortDeviceAndNoFieldOfAnotherVersion) {
  Image image({}, sample_contents());
  dump(image, 0);
  std::filesystem::resize_file(path("data"), 2 << 20);
  EXPECT_EQ(dedupctl("dump data"), 1);
  expect_line("smaller than its volume");
  expect_line("It cannot be read");
  image.edit_header([](dd_header& header) { header.super.version = 2; });
  dump(image, 1);
  expect_line("unknown format version");
  EXPECT_EQ(records.size(), 4);
}

TEST_F(Dump, RefusesWhatWouldDoNothing) {
  Image image({}, {{1, 1}});
  dump(image, 0);
  EXPECT_EQ(dedupctl("dump metadata"), 1);
  EXPECT_EQ(output, "");
  EXPECT_THAT(errors, testing::HasSubstr("not formatted"));
  EXPECT_EQ(dedupctl("dump data --live"), 2);
  EXPECT_EQ(dedupctl("verify data --files"), 2);
  EXPECT_EQ(dedupctl("dump data >/dev/full"), 1);
}

}  // namespace
}  // namespace dedup
