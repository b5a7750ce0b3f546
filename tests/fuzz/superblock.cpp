// SPDX-License-Identifier: GPL-2.0-or-later
// Any two superblocks, sealed so that the checksum hides no value from the checks behind it.
#include <array>

#include "input.hpp"

namespace {

struct alignas(8) Block : std::array<uint8_t, DD_BLOCK_SIZE> {};

dd_header valid_header(bool split, bool member) {
  dd_header header{};
  dd_super& super = header.super;
  memcpy(super.magic, DD_SUPER_MAGIC, sizeof(super.magic));
  super.version = DD_FORMAT_VERSION;
  super.role = split ? DD_ROLE_METADATA : DD_ROLE_BOTH;
  super.hash = DD_HASH_SHA256;
  super.sector_size = DD_SECTOR_SIZE;
  super.flags = DD_SUPER_CLEAN;
  super.incompat = split && member ? DD_INCOMPAT_CLUSTER : 0;
  super.logical_blocks = super.data_blocks = 1 << 20;
  super.metadata_blocks = split ? 1 << 16 : 0;
  super.directory_pages = 1;
  return header;
}

void require_usable_geometry(const dd_super& super) {
  const dd_geometry geo = dd_geometry_of(&super);
  const uint64_t size = dd_is_split(&geo) ? geo.metadata_blocks : geo.data_blocks;
  const uint64_t last = dd_groups(&geo) - 1;
  REQUIRE(dd_table_area(&geo, last) + DD_TABLE_BLOCKS <= size);
  REQUIRE(dd_table_block(&geo, {super.directory_pages - 1, DD_KIND_DIRECTORY, 0}) < size);
  REQUIRE(super.slot < DD_SLOTS);
  if (geo.member != 0) {
    REQUIRE(super.role == DD_ROLE_METADATA || super.role == DD_ROLE_SHARED);
    REQUIRE(geo.data_blocks % DD_GROUP_BLOCKS == 0);
    require_in_bounds(geo, geo.data_blocks - 1, DD_USE_DATA);
  } else {
    REQUIRE(super.role != DD_ROLE_SHARED);
  }
  const dd_slots slots = dd_group_slots(&geo, last, DD_USE_TREE);
  REQUIRE(slots.first < slots.end);
  const uint64_t block = dd_block_at(&geo, last, slots.end - 1);
  if (block != DD_BACKUP_SUPER_BLOCK) require_in_bounds(geo, block, DD_USE_TREE);

  if ((super.flags & DD_SUPER_CLEAN) == 0) return;
  const dd_usage usage{super.data_used, super.tree_used, super.tables_used, super.directory_pages};
  const dd_space_figures space = dd_space_figures_of(&geo, &usage, true);
  REQUIRE(space.data_used <= space.data_total && space.data_total < geo.data_blocks);
  REQUIRE(space.metadata_used <= space.metadata_total);
}

void require_printable_settings(const dd_stored_settings& stored) {
  dd_layer layer;
  dd_layer_from_stored(&stored, &layer);
  for (unsigned setting = 0; setting < DD_SETTING_COUNT; ++setting) {
    if (dd_layer_has(&layer, setting)) require_round_trip(setting, layer.values[setting]);
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  Input input(data, size);
  const auto choices = input.take<uint8_t>();
  dd_header header = valid_header((choices & 4) != 0, (choices & 32) != 0);
  std::array<Block, DD_SUPER_COPIES> blocks;
  std::array<const void*, DD_SUPER_COPIES> copies{};
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    input.mutate(header.super);
    const auto setting = input.take<uint8_t>() % DD_STORED_SETTINGS;
    header.settings.present ^= 1ULL << setting;
    input.mutate(header.settings.values[setting]);
    input.mutate(header.settings.sequence);
    dd_header_write(&header, copy, blocks[copy].data());
    blocks[copy][input.take<uint16_t>() % (2 * DD_SECTOR_SIZE)] ^= (choices >> (3 + copy)) & 1;
    if ((choices >> copy & 1) == 0) copies[copy] = blocks[copy].data();
  }

  dd_header found;
  if (dd_header_read(copies.data(), &found) != nullptr) return 0;
  REQUIRE(strlen(found.super.name) < DD_NAME_SIZE);
  REQUIRE((dd_pairing_fault(&found.super, nullptr) == nullptr) ==
          (found.super.metadata_blocks == 0));
  require_usable_geometry(found.super);
  require_printable_settings(found.settings);
  return 0;
}
