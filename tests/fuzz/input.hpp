// SPDX-License-Identifier: GPL-2.0-or-later
// What the fuzz targets share.
#pragma once

#include <dm-dedup/settings.h>
#include <dm-dedup/validate.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstdlib>
#include <span>

#define REQUIRE(condition) \
  ((condition) ? void() : (fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition), abort()))

// Hands out the fuzzer's bytes, and zeros once they run out.
class Input {
 public:
  Input(const uint8_t* data, size_t size) : rest_(data, size) {}

  bool empty() const { return rest_.empty(); }

  template <typename T>
  T take() {
    T value{};
    mutate(value);
    return value;
  }

  // Flips the bits that the input says, so that no input at all leaves a valid thing valid.
  template <typename T>
  void mutate(T& value) {
    const size_t size = std::min(sizeof(value), rest_.size());
    for (size_t i = 0; i < size; ++i) reinterpret_cast<uint8_t*>(&value)[i] ^= rest_[i];
    rest_ = rest_.subspan(size);
  }

 private:
  std::span<const uint8_t> rest_;
};

// Requires that the module could use this block without leaving its device or its arrays.
inline void require_in_bounds(const dd_geometry& geo, uint64_t block, dd_use use) {
  const bool on_metadata = use == DD_USE_TREE && dd_is_split(&geo);
  REQUIRE(block >= DD_HEAD_BLOCKS && block != DD_BACKUP_SUPER_BLOCK);
  REQUIRE(block < (on_metadata ? geo.metadata_blocks : geo.data_blocks));
  if (geo.member != 0 && !on_metadata) REQUIRE(block >= DD_FIRST_SLOT_BLOCK + DD_SLOTS);
  const dd_place place = dd_place_of(&geo, block, use);
  REQUIRE(place.group < dd_groups(&geo) && place.slot < DD_GROUP_SLOTS);
  REQUIRE(dd_block_at(&geo, place.group, place.slot) == block);
  if (on_metadata || !dd_is_split(&geo)) {
    REQUIRE(block >= dd_table_area(&geo, place.group) + DD_TABLE_BLOCKS);
  }
}

inline void require_round_trip(unsigned setting, uint64_t value) {
  REQUIRE(setting < DD_SETTING_COUNT && dd_setting_allows(setting, value));
  std::array<char, DD_VALUE_SIZE> text{};
  dd_setting_print(setting, value, text.data());
  __u64 parsed = 0;
  REQUIRE(dd_setting_parse(setting, text.data(), &parsed) == nullptr && parsed == value);
}
