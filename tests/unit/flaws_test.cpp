// SPDX-License-Identifier: GPL-2.0-or-later
// The record of bad blocks, and the stamp that tells two devices' ages.
#include <dm-dedup/flaws.h>
#include <dm-dedup/validate.h>
#include <gtest/gtest.h>

#include <array>
#include <map>
#include <memory>
#include <random>

namespace flaws_test {
namespace {

constexpr dd_geometry kGeometry{1 << 20, 1 << 20, 0, 0};
constexpr uint32_t kSeed = 7;

using Page = std::array<uint8_t, DD_BLOCK_SIZE>;
using Pages = std::array<Page, DD_DAMAGE_PAGES>;
using Model = std::map<uint64_t, dd_flaw>;

Pages stored(const dd_flaws& flaws) {
  Pages pages{};
  for (unsigned page = 0; page < DD_DAMAGE_PAGES; ++page) {
    const dd_page_id id = dd_damage_page_id(page);
    dd_flaws_copy(&flaws, page, pages.at(page).data());
    dd_page_seal(pages.at(page).data(), kSeed, dd_table_block(&kGeometry, id), id);
  }
  return pages;
}

bool load(const Pages& pages, dd_flaws& flaws) {
  bool whole = true;
  for (unsigned page = 0; page < DD_DAMAGE_PAGES; ++page) {
    whole &= dd_flaws_load(&flaws, &kGeometry, kSeed, page, pages.at(page).data());
  }
  return whole;
}

Model listed(const dd_flaws& flaws) {
  Model model;
  for (uint64_t block = 0; (block = dd_flaws_next(&flaws, block)) < DD_MAX_DEVICE_BLOCKS; ++block) {
    model[block] = dd_flaws_get(&flaws, block);
  }
  return model;
}

void change_at_random(std::mt19937& random, dd_flaws& flaws, Model& model) {
  for (int step = 0; step < 400; ++step) {
    const uint64_t block = random() % 200 * 37;
    const auto flaw = static_cast<dd_flaw>(random() % DD_FLAW_COUNT);
    ASSERT_TRUE(dd_flaws_set(&flaws, block, flaw));
    if (flaw == DD_FLAW_NONE) {
      model.erase(block);
    } else {
      model[block] = std::max(model[block], flaw);
    }
  }
}

TEST(Flaws, AnyMixOfOldAndNewSectorsKeepsWhatBothHave) {
  for (unsigned seed = 1; seed <= 40; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    const auto flaws = std::make_unique<dd_flaws>();
    Model model;
    change_at_random(random, *flaws, model);
    ASSERT_EQ(listed(*flaws), model);
    Pages mixed = stored(*flaws);

    // A third stays as it is, and the places of the rest are used again in another order.
    Model kept;
    for (const auto& [block, flaw] : model) {
      if (block / DD_BAD_PLACE_BLOCKS % 3 == 0) kept[block] = flaw;
      if (!kept.contains(block)) dd_flaws_set(flaws.get(), block, DD_FLAW_NONE);
    }
    for (auto each = model.rbegin(); each != model.rend(); ++each) {
      dd_flaws_set(flaws.get(), each->first, each->second);
    }
    const Pages newer = stored(*flaws);
    for (size_t at = 0; at < DD_BLOCK_SIZE; at += DD_SECTOR_SIZE) {
      if (random() % 2 != 0) memcpy(&mixed[0].at(at), &newer[0].at(at), DD_SECTOR_SIZE);
    }

    const auto loaded = std::make_unique<dd_flaws>();
    ASSERT_TRUE(load(mixed, *loaded));
    for (const auto& [block, flaw] : kept) EXPECT_EQ(dd_flaws_get(loaded.get(), block), flaw);
    const Model found = listed(*loaded);
    EXPECT_EQ(dd_flaws_count(loaded.get()), found.size());
    for (const auto& [block, flaw] : found) {
      EXPECT_EQ(model.at(block), flaw);
      dd_flaws_set(loaded.get(), block, DD_FLAW_NONE);
    }
    EXPECT_EQ(loaded->end, 0U);
  }
}

TEST(Flaws, AFullRecordRefusesOnlyNewPlaces) {
  const auto flaws = std::make_unique<dd_flaws>();
  const uint64_t beyond = uint64_t{DD_BAD_PLACES} * DD_BAD_PLACE_BLOCKS;
  for (uint64_t block = 0; block < beyond; block += DD_BAD_PLACE_BLOCKS) {
    ASSERT_TRUE(dd_flaws_set(flaws.get(), block, DD_FLAW_DIFFERS));
  }
  EXPECT_FALSE(dd_flaws_set(flaws.get(), beyond, DD_FLAW_DIFFERS));
  EXPECT_TRUE(dd_flaws_set(flaws.get(), 1, DD_FLAW_UNREADABLE));
  dd_flaws_set(flaws.get(), DD_BAD_PLACE_BLOCKS, DD_FLAW_NONE);
  EXPECT_TRUE(dd_flaws_set(flaws.get(), beyond, DD_FLAW_DIFFERS));
}

TEST(Flaws, AnUnsoundSectorOrAnImpossiblePlaceIsNoEmptyOne) {
  const auto flaws = std::make_unique<dd_flaws>();
  dd_flaws_set(flaws.get(), 5000, DD_FLAW_DIFFERS);
  Pages pages = stored(*flaws);
  pages[3][700] ^= 1;
  const auto loaded = std::make_unique<dd_flaws>();
  EXPECT_FALSE(load(pages, *loaded));
  EXPECT_EQ(listed(*loaded), (Model{{5000, DD_FLAW_DIFFERS}}));

  dd_flaws_set(flaws.get(), kGeometry.data_blocks, DD_FLAW_DIFFERS);
  EXPECT_FALSE(load(stored(*flaws), *std::make_unique<dd_flaws>()));
}

TEST(Stamp, TellsTheOlderDeviceButNoCrash) {
  dd_super metadata{};
  metadata.sequence = __cpu_to_le64(10);
  metadata.notes.stamp = __cpu_to_le64(7);
  for (const uint64_t stamp : {0, 7, 10}) EXPECT_EQ(dd_age_fault(stamp, &metadata), nullptr);
  EXPECT_TRUE(std::string(dd_age_fault(11, &metadata)).starts_with("The metadata device is older"));
  EXPECT_TRUE(std::string(dd_age_fault(6, &metadata)).starts_with("The data device is older"));
}

TEST(Stamp, ALabelThatWasNeverStampedIsNeverTheNewer) {
  dd_super label{};
  label.sequence = __cpu_to_le64(5);
  EXPECT_EQ(dd_label_stamp(&label), 1U);
  dd_label_set_stamp(&label, 9);
  EXPECT_EQ(dd_label_stamp(&label), 9U);
}

}  // namespace
}  // namespace flaws_test
