// SPDX-License-Identifier: GPL-2.0-or-later
// The layout of a volume, and what makes its pages sound.
#include <dm-dedup/pack.h>
#include <dm-dedup/protocol.h>
#include <dm-dedup/validate.h>
#include <fmt/format.h>

#include "disk/formatter.hpp"
#include "portable.hpp"
#include "sparse_device.hpp"

namespace dedup {
namespace {

using testing::HasSubstr;

Block any_block() {
  std::mt19937_64 random(any(0, ~0ULL));
  Block block;
  for (std::byte& byte : block) byte = static_cast<std::byte>(random());
  return block;
}

dd_geometry any_geometry(uint64_t max_groups) {
  const uint64_t groups = any(0, max_groups - 1);
  const uint64_t data =
      std::max<uint64_t>(groups * DD_GROUP_BLOCKS + any(0, DD_GROUP_BLOCKS), DD_MIN_DEVICE_BLOCKS);
  const uint64_t metadata = any(0, 1) != 0 ? dd_min_metadata_blocks(data) + any(0, 1000) : 0;
  const bool member = metadata != 0 && data >= DD_GROUP_BLOCKS && any(0, 1) != 0;
  return {any(1, DD_MAX_LOGICAL_BLOCKS), member ? data - data % DD_GROUP_BLOCKS : data, metadata,
          member ? 1U : 0U};
}

TEST(Checksum, IsCrc32cWithoutInversion) {
  EXPECT_EQ(~dd_crc32c(~0U, "123456789", 9), 0xe3069283U);
  EXPECT_EQ(dd_crc32c(42, "", 0), 42U);
}

RC_GTEST_PROP(Checksum, AgreesWithTheBitwiseDefinitionAtAnyAlignment, (uint32_t seed)) {
  const Block block = any_block();
  const auto bytes = std::span(block).subspan(any(0, 63), any(0, 600));
  uint32_t expected = seed;
  for (const std::byte byte : bytes) {
    expected ^= std::to_integer<uint32_t>(byte);
    for (int bit = 0; bit < 8; ++bit) expected = expected >> 1 ^ (expected & 1) * 0x82f63b78U;
  }
  RC_ASSERT(dd_crc32c(seed, bytes.data(), bytes.size()) == expected);
}

template <typename Get, typename Set>
void check_fields(unsigned slots, uint64_t max, Get get, Set set) {
  const Block before = any_block();
  Block page = before;
  const auto slot = static_cast<unsigned>(any(0, slots - 1));
  const uint64_t value = any(0, max);
  set(page.data(), slot, value);
  for (unsigned other = 0; other < slots; ++other) {
    RC_ASSERT(get(page.data(), other) == (other == slot ? value : get(before.data(), other)));
  }
  for (size_t at = DD_SECTOR_PAYLOAD; at < kBlockSize; at += DD_SECTOR_SIZE) {
    RC_ASSERT(memcmp(&page[at], &before[at], sizeof(dd_trailer)) == 0);
  }
}

RC_GTEST_PROP(Fields, AStoreChangesItsOwnSlotAndNoTrailer, ()) {
  check_fields(DD_MAP_SLOTS, (1ULL << 56) - 1, dd_map_get, dd_map_set);
  check_fields(DD_COUNT_SLOTS, DD_COUNT_TREE, dd_count_get, dd_count_set);
  check_fields(DD_FINGERPRINT_SLOTS, (1ULL << 56) - 1, dd_fingerprint_get, dd_fingerprint_set);
}

TEST(Fields, AreLittleEndianAndPackedFromTheStartOfEachSector) {
  Block page{};
  dd_map_set(page.data(), 65, 0x07060504030201);
  EXPECT_EQ(memcmp(&page[512 + 7], "\1\2\3\4\5\6\7", 7), 0);
  dd_count_set(page.data(), 1, 0x3fffffff);
  EXPECT_EQ(memcmp(page.data(), "\0\0\0\xc0\xff\xff\xff\x0f", 8), 0);
}

TEST(Fields, AFingerprintIsNeverTheValueForUnknown) {
  std::array<__u8, DD_DIGEST_SIZE> digest{0, 0, 0, 0, 0, 0, 0, 9};
  EXPECT_EQ(dd_fingerprint_of(digest.data()), 1U);
  digest[6] = 2;
  EXPECT_EQ(dd_fingerprint_of(digest.data()), 2ULL << 48);
}

TEST(Fields, DescriptorsOverlapNeitherEachOtherNorATrailer) {
  Block page{};
  ptrdiff_t end = 0;
  for (unsigned group = 0; group < DD_DIRECTORY_GROUPS; ++group) {
    const ptrdiff_t at =
        reinterpret_cast<std::byte*>(dd_descriptor_in(page.data(), group + 640)) - page.data();
    EXPECT_GE(at, end);
    EXPECT_LE(at % DD_SECTOR_SIZE + sizeof(dd_descriptor), DD_SECTOR_PAYLOAD);
    end = at + sizeof(dd_descriptor);
  }
  EXPECT_LE(end, kBlockSize);
}

RC_GTEST_PROP(Fields, SlotsAndIndexesLeadToTheLogicalBlock, ()) {
  const uint64_t logical = any(0, DD_MAX_LOGICAL_BLOCKS - 1);
  uint64_t index = 0;
  for (int level = DD_MAP_ROOT_LEVEL; level >= 0; --level) {
    RC_ASSERT(dd_map_index(logical, level) == index);
    index = index * DD_MAP_SLOTS + dd_map_slot(logical, level);
  }
  RC_ASSERT(index == logical);
}

struct SealedPage {
  Block page = any_block();
  uint32_t seed = any(0, ~0U);
  uint64_t block = any(0, DD_MAX_DEVICE_BLOCKS - 1);
  dd_page_id id{any(0, 1ULL << 31), DD_KIND_MAP, static_cast<__u8>(any(0, DD_MAP_ROOT_LEVEL))};

  SealedPage() { dd_page_seal(page.data(), seed, block, id); }
  unsigned bad() const { return dd_page_bad_sectors(page.data(), seed, block, id); }
};

RC_GTEST_PROP(Seal, AFlippedBitSpoilsItsSectorAlone, ()) {
  SealedPage sealed;
  RC_ASSERT(sealed.bad() == 0U);
  const uint64_t sector = any(0, 7);
  sealed.page[sector * DD_SECTOR_SIZE + any(0, 511)] ^= std::byte{1} << any(0, 7);
  RC_ASSERT(sealed.bad() == 1U << sector);
}

RC_GTEST_PROP(Seal, APageIsSoundOnlyForItsVolumePlaceAndIdentity, ()) {
  const SealedPage sealed;
  std::vector<SealedPage> others(5, sealed);
  ++others[0].seed;
  ++others[1].block;
  ++others[2].id.index;
  ++others[3].id.kind;
  ++others[4].id.level;
  for (const SealedPage& other : others) RC_ASSERT(other.bad() == 0xffU);
}

RC_GTEST_PROP(Seal, AnyMixOfOldAndNewSectorsIsSoundButSwappedOnesAreNot, ()) {
  SealedPage sealed;
  Block newer = any_block();
  dd_page_seal(newer.data(), sealed.seed, sealed.block, sealed.id);
  for (size_t at = 0; at < kBlockSize; at += DD_SECTOR_SIZE) {
    if (any(0, 1) != 0) std::copy_n(&newer[at], DD_SECTOR_SIZE, &sealed.page[at]);
  }
  RC_ASSERT(sealed.bad() == 0U);
  std::swap_ranges(&sealed.page[0], &sealed.page[512], &sealed.page[512]);
  RC_ASSERT(sealed.bad() == 3U);
}

RC_GTEST_PROP(Seal, NoSectorEndsLikeAPartitionTable, ()) {
  const SealedPage sealed;
  RC_ASSERT(memcmp(&sealed.page[510], "\xed\xdd", 2) == 0);
}

TEST(Seal, ZerosAreNoPageOfAnyKind) {
  const Block zeros{};
  for (__u8 kind = 0; kind <= DD_KIND_FINGERPRINTS; ++kind) {
    EXPECT_EQ(dd_page_bad_sectors(zeros.data(), 0, 0, {0, kind, 0}), 0xffU);
  }
}

RC_GTEST_PROP(Layout, CapacitiesCountExactlyTheUsableBlocks, ()) {
  const dd_geometry geo = any_geometry(3);
  for (const dd_use use : {DD_USE_DATA, DD_USE_TREE}) {
    const uint64_t size =
        use == DD_USE_TREE && dd_is_split(&geo) ? geo.metadata_blocks : geo.data_blocks;
    std::vector<unsigned> usable(dd_groups(&geo));
    uint64_t total = 0;
    for (uint64_t block = 0; block < size + 2 * DD_STRIPE_BLOCKS; ++block) {
      if (!dd_block_is_usable(&geo, block, use)) continue;
      const dd_place place = dd_place_of(&geo, block, use);
      if (block >= size || dd_block_at(&geo, place.group, place.slot) != block)
        RC_FAIL(std::to_string(block));
      ++usable.at(place.group);
      ++total;
    }
    RC_ASSERT(total == dd_capacity(&geo, use));
    for (uint64_t group = 0; group < usable.size(); ++group) {
      RC_ASSERT(usable[group] == dd_group_capacity(&geo, group, use));
    }
  }
}

RC_GTEST_PROP(Layout, TablePagesAreDistinctOnTheDeviceAndNeverAllocated, ()) {
  const dd_geometry geo = any_geometry(DD_MAX_DEVICE_BLOCKS / DD_GROUP_BLOCKS);
  RC_ASSERT(said(dd_geometry_fault(&geo)) == "no fault");
  const uint64_t group = any(0, dd_groups(&geo) - 1);
  std::set<uint64_t> blocks{
      dd_super_block(0), dd_super_block(1), dd_root_block(&geo),
      dd_table_block(&geo, {group / DD_DIRECTORY_GROUPS, DD_KIND_DIRECTORY, 0})};
  for (unsigned page = 0; page < DD_FINGERPRINT_PAGES; ++page) {
    const __u64 index = dd_table_index(group, page);
    blocks.insert(dd_table_block(&geo, {index, DD_KIND_FINGERPRINTS, 0}));
    if (page < DD_COUNT_PAGES) blocks.insert(dd_table_block(&geo, {index, DD_KIND_COUNTS, 0}));
  }
  RC_ASSERT(blocks.size() == 4 + DD_COUNT_PAGES + DD_FINGERPRINT_PAGES);
  RC_ASSERT(*blocks.rbegin() < (dd_is_split(&geo) ? geo.metadata_blocks : geo.data_blocks));
  for (const uint64_t block : blocks) RC_ASSERT(!dd_block_is_usable(&geo, block, DD_USE_TREE));
}

RC_GTEST_PROP(Layout, GrowingMovesNothing, ()) {
  const dd_geometry small = any_geometry(1000);
  dd_geometry large = small;
  large.data_blocks += any(0, 1ULL << 30);
  if (dd_is_split(&small)) large.metadata_blocks += dd_min_metadata_blocks(large.data_blocks);
  const uint64_t group = any(0, dd_groups(&small) - 1);
  RC_ASSERT(dd_table_area(&small, group) == dd_table_area(&large, group));
  for (const dd_use use : {DD_USE_DATA, DD_USE_TREE}) {
    const uint64_t block = any(0, small.data_blocks);
    RC_ASSERT(!dd_block_is_usable(&small, block, use) || dd_block_is_usable(&large, block, use));
  }
}

RC_GTEST_PROP(Layout, TotalsCoverWhatIsUsedAndLeaveTheReservesOut, ()) {
  const dd_geometry geo = any_geometry(100000);
  const uint64_t capacity = dd_capacity(&geo, DD_USE_DATA);
  dd_usage usage{0, 0, 0, 1};
  RC_ASSERT(dd_space_figures_of(&geo, &usage, true).data_total ==
            capacity - dd_map_reserve(&geo) - dd_operator_reserve(&geo));
  RC_ASSERT(dd_space_figures_of(&geo, &usage, false).data_total == capacity - dd_map_reserve(&geo));

  usage.data_used = any(0, capacity);
  usage.tree_used =
      any(0, dd_capacity(&geo, DD_USE_TREE) - (dd_is_split(&geo) ? 0 : usage.data_used));
  const dd_space_figures figures = dd_space_figures_of(&geo, &usage, any(0, 1) != 0);
  RC_ASSERT(figures.data_used <= figures.data_total && figures.data_total <= capacity);
  RC_ASSERT(figures.metadata_used <= figures.metadata_total);
}

TEST(Layout, SizesAreRefusedJustPastTheirLimits) {
  const __u64 least = DD_MIN_DEVICE_BLOCKS;
  const __u64 most = DD_MAX_DEVICE_BLOCKS;
  const __u64 tebibyte = 1 << 28;
  const __u64 for_tebibyte = tebibyte / 128 + 256;
  for (const dd_geometry geo : {dd_geometry{1, least, 0},
                                {DD_MAX_LOGICAL_BLOCKS, most, most},
                                {1, least, least},
                                {1, tebibyte, for_tebibyte}}) {
    EXPECT_EQ(said(dd_geometry_fault(&geo)), "no fault");
  }
  for (const dd_geometry geo : {dd_geometry{0, least, 0},
                                {DD_MAX_LOGICAL_BLOCKS + 1, least, 0},
                                {1, least - 1, 0},
                                {1, most + 1, 0},
                                {1, least, least - 1},
                                {1, least, most + 1},
                                {1, tebibyte, for_tebibyte - 1}}) {
    EXPECT_THAT(said(dd_geometry_fault(&geo)), HasSubstr("must be"));
  }
}

class Header : public testing::Test {
 protected:
  Header() { write(written); }

  static dd_header fresh() { return plan_volume(SparseDevice("data", 1 << 20), nullptr, {}); }

  void write(const dd_header& header, unsigned copy) {
    dd_header_write(&header, copy, blocks[copy].data());
  }
  void write(const dd_header& header) {
    write(header, 0);
    write(header, 1);
  }
  void damage(unsigned copy, size_t sector) {
    blocks[copy][sector * DD_SECTOR_SIZE + 400] ^= std::byte{1};
  }
  std::string read() { return said(dd_header_read(copies.data(), &found)); }

  std::array<Block, 2> blocks{};
  std::array<const void*, 2> copies{&blocks[0], &blocks[1]};
  dd_header written = fresh();
  dd_header found{};
};

TEST_F(Header, TakesTheNewerCopyOfEachSectorByItself) {
  for (const unsigned newer : {0, 1}) {
    dd_header first = written;
    dd_header second = written;
    first.super.sequence = 5;
    second.settings.sequence = 7;
    write(first, newer);
    write(second, 1 - newer);
    ASSERT_EQ(read(), "no fault");
    EXPECT_EQ(memcmp(&found.super, &first.super, sizeof(dd_super)), 0);
    EXPECT_EQ(found.settings.sequence, 7U);
    EXPECT_EQ(found.bad_copies, 0U);
  }
}

TEST_F(Header, NeedsOneSoundCopyOfEachSector) {
  for (unsigned damaged = 0; damaged < 16; ++damaged) {
    write(written);
    for (unsigned bit = 0; bit < 4; ++bit) {
      if ((damaged >> bit & 1) != 0) damage(bit % 2, bit / 2);
    }
    const unsigned supers = damaged & 3;
    const unsigned settings = damaged >> 2;
    EXPECT_THAT(read(), HasSubstr(supers == 3     ? "Both superblocks"
                                  : settings == 3 ? "stored settings"
                                                  : "no fault"))
        << damaged;
    EXPECT_EQ(found.bad_copies, supers | settings) << damaged;
  }
}

TEST_F(Header, TellsUnreadableFromUnformatted) {
  copies[0] = nullptr;
  EXPECT_EQ(read(), "no fault");
  EXPECT_EQ(found.bad_copies, 1U);
  blocks[1] = {};
  EXPECT_THAT(read(), HasSubstr("not formatted"));
  copies[1] = nullptr;
  EXPECT_THAT(read(), HasSubstr("can be read"));
}

TEST_F(Header, IgnoresTheBackupOfAnEarlierVolume) {
  dd_header earlier = fresh();
  earlier.super.sequence = earlier.settings.sequence = 99;
  write(earlier, 1);
  ASSERT_EQ(read(), "no fault");
  EXPECT_EQ(found.super.sequence, 1U);
  EXPECT_EQ(found.settings.sequence, 1U);
  EXPECT_EQ(found.bad_copies, 2U);
}

TEST_F(Header, RefusesImpossibleValuesUnderASoundChecksum) {
  const std::vector<std::pair<void (*)(dd_super&), std::string>> cases{
      {[](dd_super& s) { s.version = 2; }, "format version"},
      {[](dd_super& s) { s.incompat = 1ULL << 63; }, "incompatible feature"},
      {[](dd_super& s) { s.role = 0; }, "role"},
      {[](dd_super& s) { s.role = DD_ROLE_METADATA; }, "role"},
      {[](dd_super& s) { s.hash = 3; }, "hash"},
      {[](dd_super& s) { s.slot = DD_SLOTS; }, "slot"},
      {[](dd_super& s) { s.incompat = DD_INCOMPAT_CLUSTER; }, "needs a metadata device"},
      {[](dd_super& s) { s.role = DD_ROLE_SHARED, s.metadata_blocks = 1 << 16; }, "role"},
      {[](dd_super& s) {
         s.role = DD_ROLE_DATA, s.metadata_blocks = 1 << 16, s.incompat = DD_INCOMPAT_CLUSTER;
       },
       "role"},
      {[](dd_super& s) {
         s.role = DD_ROLE_SHARED, s.metadata_blocks = 1 << 16, s.incompat = DD_INCOMPAT_CLUSTER;
       },
       "no fault"},
      {[](dd_super& s) { s.sector_size = 1024; }, "sector size"},
      {[](dd_super& s) { memset(s.name, 'x', sizeof(s.name)); }, "no end"},
      {[](dd_super& s) { s.sequence = ~0ULL; }, "sequence"},
      {[](dd_super& s) { s.logical_blocks = 0; }, "logical size"},
      {[](dd_super& s) { s.data_blocks = 1; }, "data device"},
      {[](dd_super& s) { s.directory_pages = 0; }, "directory pages"},
      {[](dd_super& s) { s.directory_pages = 2; }, "directory pages"},
      {[](dd_super& s) { s.data_used = s.tree_used = 1 << 19; }, "more blocks"},
      {[](dd_super& s) { s.tables_used = ~0ULL; }, "more blocks"},
      {[](dd_super& s) { s.logical_mapped = s.logical_blocks + 1; }, "more blocks"},
      {[](dd_super& s) { s.flags = 0, s.data_used = ~0ULL; }, "no fault"},
      {[](dd_super& s) { s.compat = s.ro_compat = s.data_group_hint = ~0ULL; }, "no fault"}};
  for (const auto& [change, expected] : cases) {
    dd_header header = written;
    change(header.super);
    write(header);
    EXPECT_THAT(read(), HasSubstr(expected));
  }
}

TEST(Validation, AMapEntryNamesAUsableBlockWithinTheLogicalSize) {
  const dd_geometry geo{1000, 40000, 0};
  const auto judge = [&](__u64 index, __u8 level, unsigned slot, uint64_t entry) {
    Block page{};
    dd_map_set(page.data(), slot, entry);
    return said(dd_map_page_fault(&geo, {index, DD_KIND_MAP, level}, page.data()));
  };
  EXPECT_EQ(judge(1, 0, 487, 39999), "no fault");
  EXPECT_EQ(judge(0, 0, 0, DD_ENTRY_LOST), "no fault");
  EXPECT_THAT(judge(1, 0, 488, 500), HasSubstr("beyond the logical size"));
  EXPECT_THAT(judge(0, 1, 2, 500), HasSubstr("beyond the logical size"));
  EXPECT_THAT(judge(1ULL << 55, 0, 0, 500), HasSubstr("beyond the logical size"));
  EXPECT_THAT(judge(0, 200, 0, 500), HasSubstr("beyond the logical size"));
  EXPECT_THAT(judge(0, 1, 0, DD_ENTRY_LOST), HasSubstr("unknown state"));
  EXPECT_THAT(judge(0, 0, 0, DD_ENTRY_LOST + 500), HasSubstr("unknown state"));
  for (const uint64_t block : {1, 383, 6143, 32768, 32895, 40000}) {
    EXPECT_THAT(judge(0, 0, 511, block), HasSubstr("outside the usable")) << block;
  }
}

RC_GTEST_PROP(Pack, AnAddressGivesItsPartsBackAndIsNoPlainOne, ()) {
  const uint64_t head = any(1, DD_MAX_DEVICE_BLOCKS - 1);
  const unsigned length = any(DD_PACK_MIN_LENGTH, DD_PACK_MAX_LENGTH);
  const unsigned place = any(0, DD_PACK_PLACES - 1);
  Block page{};
  dd_map_set(page.data(), 7, dd_packed_address(head, length, place));
  const uint64_t address = dd_map_get(page.data(), 7);
  RC_ASSERT(dd_home_block(address) == head && dd_pack_length(address) == length);
  RC_ASSERT(dd_pack_of(address) + place == address);
  RC_ASSERT(dd_is_packed(address) && dd_entry_has_data(address) && !dd_entry_has_block(address));
}

RC_GTEST_PROP(Pack, IsSoundOnlyUnchangedAndAtItsOwnAddress, ()) {
  const unsigned places = any(3, DD_PACK_PLACES);
  const size_t frame = any(1, (places - 1) * kBlockSize - dd_pack_frame_offset(places));
  const uint64_t head = any(1, DD_MAX_DEVICE_BLOCKS - 2);
  const uint64_t pack = dd_packed_address(head, dd_pack_length_for(places, frame), 0);
  std::vector<Block> image(dd_pack_length(pack), any_block());
  std::vector<__u64> fingerprints(places, 1);
  fingerprints.back() = 2;
  dd_pack_seal(image.data(), pack, DD_HASH_SHA256, fingerprints.data(), places, frame);
  const auto bytes = std::as_writable_bytes(std::span(image));
  RC_ASSERT(said(dd_pack_fault(image.data(), pack)) == "no fault");
  RC_ASSERT(dd_pack_fingerprint(image.data(), places - 1) == 2ULL);
  const auto padding = bytes.subspan(dd_pack_frame_offset(places) + frame);
  RC_ASSERT(memcmp(padding.data(), std::vector<char>(padding.size() + 1).data(), padding.size()) ==
            0);
  RC_ASSERT(said(dd_pack_header_fault(image.data(), pack + DD_PACK_PLACES)) != "no fault");

  const size_t at = any(0, bytes.size() - 1);
  bytes[at] ^= std::byte{1} << any(0, 7);
  RC_ASSERT(said(dd_pack_fault(image.data(), pack)) != "no fault");
  RC_ASSERT((dd_pack_header_fault(image.data(), pack) == nullptr) ==
            (at >= dd_pack_frame_offset(places)));
}

TEST(Pack, ImpossibleValuesAreRefusedUnderSoundChecksums) {
  const auto judge = [](unsigned length, unsigned places, size_t frame, unsigned hash) {
    std::vector<Block> image(length);
    const std::vector<__u64> fingerprints(places);
    const uint64_t pack = dd_packed_address(500, length, 0);
    dd_pack_seal(image.data(), pack, static_cast<dd_hash>(hash), fingerprints.data(), places,
                 frame);
    return said(dd_pack_fault(image.data(), pack));
  };
  EXPECT_EQ(judge(2, 3, 10, DD_HASH_XXHASH64), "no fault");
  EXPECT_THAT(judge(2, 2, 10, DD_HASH_XXHASH64), HasSubstr("impossible size"));
  EXPECT_THAT(judge(3, 9, 10, DD_HASH_XXHASH64), HasSubstr("impossible size"));
  EXPECT_THAT(judge(2, 33, 10, DD_HASH_XXHASH64), HasSubstr("header is damaged"));
  EXPECT_THAT(judge(2, 3, 10, 3), HasSubstr("unknown hash"));
}

TEST(Pack, EachOfItsBlocksIsTheAnchorOfAnotherPlace) {
  for (unsigned places = 3; places <= DD_PACK_PLACES; ++places) {
    for (unsigned length = DD_PACK_MIN_LENGTH; length < places; ++length) {
      ASSERT_EQ(dd_pack_anchor(places, length, 0), 0);
      ASSERT_LT(dd_pack_anchor(places, length, length - 1), places);
      for (unsigned i = 1; i < length; ++i) {
        ASSERT_GT(dd_pack_anchor(places, length, i), dd_pack_anchor(places, length, i - 1));
      }
    }
  }
}

TEST(Validation, APackLiesInUsableBlocksOfOneCountPageAndOnlyALeafNamesIt) {
  const auto judge = [](uint64_t head, unsigned length, __u8 level = 0, __u64 member = 0) {
    const dd_geometry geo{1000, 2 * DD_GROUP_BLOCKS - 8 * (1 - member), 9000 * member, member};
    Block page{};
    // A sound neighbour must not let it pass.
    if (level + member == 0) dd_map_set(page.data(), 0, dd_packed_address(2000, 2, 31));
    dd_map_set(page.data(), 1 - level, dd_packed_address(head, length, 0));
    return said(dd_map_page_fault(&geo, {0, DD_KIND_MAP, level}, page.data()));
  };
  EXPECT_EQ(judge(2017, 31), "no fault");
  EXPECT_EQ(judge(65526, 2), "no fault");
  for (const uint64_t head : {383, 2047, 6142, 32895, 65527}) {
    EXPECT_THAT(judge(head, 2), HasSubstr("outside the usable")) << head;
  }
  for (const std::string& fault :
       {judge(2000, 1), judge(2000, 32), judge(2000, 2, 1), judge(2000, 2, 0, 1)}) {
    EXPECT_THAT(fault, HasSubstr("unknown state"));
  }
}

TEST(Validation, OnlyAnOpenGroupMayHaveImpossibleSums) {
  const dd_geometry geo{1000, 2 * DD_GROUP_BLOCKS, 0};
  const auto judge = [&](uint64_t group, uint32_t data, uint32_t tree, uint64_t references,
                         uint64_t counts, uint32_t flags) {
    const dd_descriptor descriptor{data, tree, references, counts, 0, 0, flags};
    return said(dd_descriptor_fault(&geo, group, &descriptor));
  };
  EXPECT_EQ(judge(1, 32600, 40, 32600, 1, 0), "no fault");
  EXPECT_EQ(judge(1, ~0U, ~0U, 0, ~0ULL, DD_GROUP_OPEN), "no fault");
  EXPECT_EQ(judge(2, 0, 0, 0, 0, 0), "no fault");
  EXPECT_THAT(judge(1, 32600, 41, 32600, 1, 0), HasSubstr("more blocks"));
  EXPECT_THAT(judge(1, 2, 0, 1, 1, 0), HasSubstr("references"));
  EXPECT_THAT(judge(1, 0, 0, 1, 1, 0), HasSubstr("references"));
  EXPECT_THAT(judge(1, 0, 0, 0, 1ULL << DD_COUNT_PAGES, 0), HasSubstr("count pages"));
  EXPECT_THAT(judge(1, 0, 0, 0, 0, 4), HasSubstr("unknown flags"));
  EXPECT_THAT(judge(2, 0, 0, 0, 0, DD_GROUP_OPEN), HasSubstr("beyond the end"));
}

constexpr dd_geometry kMember{1000, 2 * DD_GROUP_BLOCKS, DD_MIN_DEVICE_BLOCKS, 1};

TEST(Validation, AMemberHasAMetadataDeviceAndWholeGroups) {
  EXPECT_EQ(said(dd_geometry_fault(&kMember)), "no fault");
  for (const dd_geometry geo : {dd_geometry{1000, kMember.data_blocks, 0, 1},
                                {1000, kMember.data_blocks + 1, kMember.metadata_blocks, 1}}) {
    EXPECT_THAT(said(dd_geometry_fault(&geo)), HasSubstr("whole groups"));
  }
}

TEST(Validation, OnlyAMemberHasALedgerAndEachEntryNamesItsOwnBlock) {
  const auto judge = [](const dd_geometry& geo, uint64_t block, uint64_t entry, __u8 level = 0) {
    const uint64_t logical = DD_LEDGER_BASE + block;
    return said(dd_map_entry_fault(&geo, {dd_map_index(logical, level), DD_KIND_MAP, level},
                                   dd_map_slot(logical, level), entry));
  };
  const uint64_t end = kMember.data_blocks;
  EXPECT_EQ(judge(kMember, 512, 512), "no fault");
  EXPECT_EQ(judge(kMember, end - 1, end - 1), "no fault");
  EXPECT_EQ(judge(kMember, 0, 400, DD_MAP_ROOT_LEVEL), "no fault");
  EXPECT_THAT(judge(kMember, 512, 513), HasSubstr("another block"));
  EXPECT_THAT(judge(kMember, 512, DD_ENTRY_LOST), HasSubstr("another block"));
  EXPECT_THAT(judge(kMember, end, end), HasSubstr("beyond"));
  EXPECT_THAT(judge(kMember, end, 400, 1), HasSubstr("beyond"));
  for (const uint64_t block : {256, 511, 6143}) {
    EXPECT_THAT(judge(kMember, block, block), HasSubstr("outside the usable")) << block;
  }
  dd_geometry plain = kMember;
  plain.member = 0;
  EXPECT_THAT(judge(plain, 512, 512), HasSubstr("beyond"));
  EXPECT_THAT(judge(plain, 0, 400, DD_MAP_ROOT_LEVEL), HasSubstr("beyond"));
}

TEST(Validation, OnlyAMembersDataGroupsHaveGrantsAndLedgers) {
  const auto judge = [](__u64 member, uint64_t group, uint32_t grant, uint16_t ledger,
                        uint32_t flags) {
    dd_geometry geo = kMember;
    geo.member = member;
    const uint32_t used = group < 2 ? 5 : 0;
    const dd_descriptor descriptor{used, 0, used, 1, 0, 0, flags, grant, ledger};
    return said(dd_descriptor_fault(&geo, group, &descriptor));
  };
  EXPECT_EQ(judge(1, 1, DD_GRANT_DRAINING, 5, 0), "no fault");
  EXPECT_EQ(judge(1, 1, DD_GRANT_OWN, 0xffff, DD_GROUP_OPEN), "no fault");
  EXPECT_THAT(judge(1, 1, DD_GRANT_COUNT, 0, DD_GROUP_OPEN), HasSubstr("grant"));
  EXPECT_THAT(judge(1, 2, DD_GRANT_OWN, 0, 0), HasSubstr("grant"));
  EXPECT_THAT(judge(0, 1, DD_GRANT_OWN, 0, 0), HasSubstr("grant"));
  EXPECT_THAT(judge(1, 1, DD_GRANT_OWN, 6, 0), HasSubstr("ledger"));
  EXPECT_THAT(judge(0, 1, DD_GRANT_FOREIGN, 1, 0), HasSubstr("ledger"));
}

TEST(Validation, ASharedDevicePairsOnlyWithItsOwnMembers) {
  const dd_super shared{.role = DD_ROLE_SHARED, .uuid = {1}, .incompat = DD_INCOMPAT_CLUSTER};
  const dd_super member{
      .role = DD_ROLE_METADATA, .uuid = {2}, .incompat = DD_INCOMPAT_CLUSTER, .cluster = {1}};
  dd_super stranger = member;
  stranger.cluster[15] = 1;
  dd_super plain = member;
  plain.incompat = 0;
  const dd_super data{.role = DD_ROLE_DATA, .uuid = {2}};
  EXPECT_EQ(said(dd_pairing_fault(&shared, &member)), "no fault");
  EXPECT_THAT(said(dd_pairing_fault(&shared, nullptr)), HasSubstr("shared device"));
  EXPECT_THAT(said(dd_pairing_fault(&member, &shared)), HasSubstr("swapped"));
  EXPECT_THAT(said(dd_pairing_fault(&shared, &stranger)), HasSubstr("no member"));
  EXPECT_THAT(said(dd_pairing_fault(&shared, &plain)), HasSubstr("no member"));
  EXPECT_THAT(said(dd_pairing_fault(&data, &member)), HasSubstr("different volumes"));
}

}  // namespace
}  // namespace dedup
