// SPDX-License-Identifier: GPL-2.0-or-later
// Any map page, descriptor and named ranges, on any geometry: what is accepted must be safe to use.
#include "input.hpp"

namespace {

// Spreads over every order of magnitude, as sizes do.
uint64_t take_magnitude(Input& input) {
  const auto value = input.take<uint64_t>();
  return value >> (63 - input.take<uint8_t>() % 64);
}

void try_descriptor(const dd_geometry& geo, Input& input) {
  const uint64_t group = take_magnitude(input);
  const auto descriptor = input.take<dd_descriptor>();
  if (dd_descriptor_fault(&geo, group, &descriptor) != nullptr) return;
  REQUIRE(descriptor.grant < DD_GRANT_COUNT);
  if (descriptor.grant != DD_GRANT_FOREIGN) {
    REQUIRE(geo.member != 0 && group < geo.data_blocks / DD_GROUP_BLOCKS);
  }
  if (group >= dd_groups(&geo)) {
    REQUIRE(descriptor.flags == 0 && descriptor.data_used == 0 && descriptor.tree_used == 0);
  } else if ((descriptor.flags & DD_GROUP_OPEN) == 0) {
    REQUIRE(uint64_t{descriptor.data_used} + descriptor.tree_used <= DD_GROUP_SLOTS);
    REQUIRE(descriptor.ledger <= (geo.member != 0 ? descriptor.data_used : 0));
    REQUIRE(descriptor.pack_blocks <= (geo.member != 0 ? 0 : descriptor.data_used));
    const uint64_t packed = descriptor.pack_blocks != 0 ? descriptor.packed_blocks : 0;
    REQUIRE(packed <= uint64_t{descriptor.pack_blocks} * DD_PACK_PLACES);
    REQUIRE(descriptor.references >= descriptor.data_used - descriptor.pack_blocks + packed);
    REQUIRE(descriptor.counts_written >> DD_COUNT_PAGES == 0);
  }
}

void try_ranges(const dd_geometry& geo, Input& input) {
  std::array<dd_range, 3> kept{};
  unsigned count = 0;
  for (unsigned left = input.take<uint8_t>() % 4; left != 0; --left) {
    dd_range range{take_magnitude(input), take_magnitude(input), input.take<uint8_t>(), {}};
    const auto letter = input.take<char>();
    std::fill_n(range.label, input.take<uint8_t>() % (DD_LABEL_SIZE + 1), letter);
    if (dd_range_fault(&geo, &range, kept.data(), count) != nullptr) continue;
    const __uint128_t end = __uint128_t{range.first} + range.blocks;
    REQUIRE(range.blocks != 0 && end <= geo.logical_blocks && range.flags <= DD_RANGE_PROTECT);
    REQUIRE(range.label[0] != 0 && strnlen(range.label, DD_LABEL_SIZE) < DD_LABEL_SIZE);
    for (const dd_range& other : std::span(kept).first(count)) {
      REQUIRE(end <= other.first || other.first + other.blocks <= range.first);
      REQUIRE(strcmp(other.label, range.label) != 0);
    }
    kept[count++] = range;
  }
}

void require_pack_in_bounds(const dd_geometry& geo, uint64_t address) {
  const uint64_t head = dd_pack_head(address);
  const unsigned length = dd_pack_length(address);
  REQUIRE(geo.member == 0 && length >= DD_PACK_MIN_LENGTH && length <= DD_PACK_MAX_LENGTH);
  REQUIRE(dd_packed_address(head, length, dd_pack_place(address)) == address);
  REQUIRE(head / DD_COUNT_SLOTS == (head + length - 1) / DD_COUNT_SLOTS);
  for (unsigned i = 0; i < length; ++i) require_in_bounds(geo, head + i, DD_USE_DATA);
}

void try_map_page(const dd_geometry& geo, Input& input) {
  dd_page_id id{take_magnitude(input), DD_KIND_MAP, input.take<uint8_t>()};
  // Chance alone would seldom hit the ledger, or an entry that it allows.
  const bool aims_at_ledger = input.take<uint8_t>() % 2 != 0 && id.level < DD_MAP_ROOT_LEVEL;
  const uint64_t first_block = id.index * DD_MAP_SLOTS;
  if (aims_at_ledger) id.index += dd_map_index(DD_LEDGER_BASE, id.level);
  alignas(8) std::array<uint8_t, DD_BLOCK_SIZE> page{};
  for (uint64_t entry = 0; !input.empty();) {
    const auto choice = input.take<uint16_t>();
    const unsigned slot = choice % DD_MAP_SLOTS;
    // The same goes for a packed entry, and for a neighbour, which the validator passes faster.
    if (choice >> 14 == 1) {
      const uint64_t head = take_magnitude(input) % DD_ENTRY_LOST;
      entry = dd_packed_address(head, input.take<uint8_t>() % 34, choice >> 9 & 31);
    } else if (choice >> 14 == 2) {
      entry += input.take<uint8_t>() - 64;
    } else {
      entry = take_magnitude(input) ^ (aims_at_ledger ? first_block + slot : 0);
    }
    dd_map_set(page.data(), slot, entry);
  }
  dd_page_seal(page.data(), 0, dd_root_block(&geo), id);
  REQUIRE(dd_page_bad_sectors(page.data(), 0, dd_root_block(&geo), id) == 0);
  if (dd_map_page_fault(&geo, id, page.data()) != nullptr) return;

  for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
    const uint64_t entry = dd_map_get(page.data(), slot);
    if (entry == 0) continue;
    REQUIRE(id.level <= DD_MAP_ROOT_LEVEL);
    const __uint128_t first = (__uint128_t{id.index} * DD_MAP_SLOTS + slot)
                              << (DD_MAP_SHIFT * id.level);
    if (first >= geo.logical_blocks) {
      REQUIRE(geo.member != 0 && first >= DD_LEDGER_BASE &&
              first - DD_LEDGER_BASE < geo.data_blocks);
      REQUIRE(id.level != 0 || entry == first - DD_LEDGER_BASE);
    }
    if (dd_is_packed(entry) && id.level == 0) {
      require_pack_in_bounds(geo, entry);
    } else if (entry != DD_ENTRY_LOST || id.level != 0) {
      require_in_bounds(geo, entry, id.level != 0 ? DD_USE_TREE : DD_USE_DATA);
    }
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  Input input(data, size);
  dd_geometry geo{take_magnitude(input) + 1, take_magnitude(input) + DD_MIN_DEVICE_BLOCKS,
                  take_magnitude(input), input.take<uint8_t>() % 2U};
  if (geo.member != 0) geo.data_blocks -= geo.data_blocks % DD_GROUP_BLOCKS;
  if (dd_geometry_fault(&geo) != nullptr) return 0;
  try_descriptor(geo, input);
  try_ranges(geo, input);
  try_map_page(geo, input);
  return 0;
}
