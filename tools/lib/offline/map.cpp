// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/map.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"

namespace dedup {
namespace {

constexpr unsigned kSlotsPerSector = DD_MAP_SLOTS / DD_BLOCK_SECTORS;

MapPage read_root(const Metadata& metadata) {
  return read_map_page(metadata, PhysicalBlock(dd_root_block(metadata.geometry())),
                       map_id(DD_MAP_ROOT_LEVEL, 0));
}

MapPage read_child(const Metadata& metadata, const MapPage& page, unsigned slot) {
  return read_map_page(metadata, PhysicalBlock(page.entries[slot]), child_of(page.id, slot));
}

// A page is sound only at one place in the tree, so no walk can loop.
void walk_pages_below(const Metadata& metadata, const MapPage& page, const PageVisitor& visit) {
  visit(page);
  for (unsigned slot = 0; page.id.level > 0 && slot < DD_MAP_SLOTS; ++slot) {
    if (dd_entry_has_block(page.entries[slot])) {
      walk_pages_below(metadata, read_child(metadata, page, slot), visit);
    }
  }
}

// Leaves out what lies wholly outside [from, end).
void walk_extents_below(const Metadata& metadata, const MapPage& page, LogicalBlock from,
                        LogicalBlock end, const std::function<void(const MapExtent&)>& visit) {
  const uint64_t step = span_of(page.id) / DD_MAP_SLOTS;
  for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
    const uint64_t entry = page.entries[slot];
    if (entry == 0) continue;
    const LogicalBlock first = start_of(page.id) + slot * step;
    if (first >= end) return;
    if (first + step <= from) continue;
    if (!is_data_entry(entry)) {
      visit({first,
             std::min<uint64_t>(step, metadata.geometry()->logical_blocks - first.value()),
             entry == DD_ENTRY_LOST ? MapExtent::State::kLost : MapExtent::State::kDamaged,
             {}});
    } else if (page.id.level > 0) {
      walk_extents_below(metadata, read_child(metadata, page, slot), from, end, visit);
    } else {
      const unsigned most = std::min(
          DD_MAP_SLOTS - slot, dd_is_packed(entry) ? DD_PACK_PLACES - dd_pack_place(entry) : ~0U);
      unsigned length = 1;
      while (length < most && page.entries[slot + length] == entry + length) ++length;
      slot += length - 1;
      visit({first, length, MapExtent::State::kData, PhysicalBlock(entry)});
    }
  }
}

}  // namespace

MapPage read_map_page(const Metadata& metadata, PhysicalBlock block, dd_page_id id) {
  const Page stored = metadata.read(block, id);
  MapPage page{id, block};
  page.is_present = is_same_page(metadata.identify(block, stored.bytes), id);
  if (!stored.is_sound()) {
    page.fault = stored.readable ? "It has a bad checksum" : "It cannot be read";
  }
  for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
    uint64_t entry = kUnsoundEntry;
    if ((stored.bad_sectors >> (slot / kSlotsPerSector) & 1) == 0) {
      entry = dd_map_get(stored.bytes.data(), slot);
      if (entry == 0) continue;
      if (const char* fault = dd_map_entry_fault(metadata.geometry(), id, slot, entry)) {
        if (page.fault == nullptr) page.fault = fault;
        entry = kInvalidEntry;
      }
    }
    if (is_covered(metadata.geometry(), id, slot)) page.entries[slot] = entry;
  }
  return page;
}

void walk_map(const Metadata& metadata, const PageVisitor& visit) {
  walk_pages_below(metadata, read_root(metadata), visit);
}

void walk_extents(const Metadata& metadata, const std::function<void(const MapExtent&)>& visit) {
  walk_extents_below(metadata, read_root(metadata), LogicalBlock(0), LogicalBlock(DD_LEDGER_BASE),
                     visit);
}

void walk_extents(const Metadata& metadata, LogicalBlock first, uint64_t blocks,
                  const std::function<void(const MapExtent&)>& visit) {
  walk_extents_below(metadata, read_root(metadata), first, first + blocks, [&](MapExtent extent) {
    const LogicalBlock end = std::min(extent.first + extent.length, first + blocks);
    // Only what has no data can begin earlier.
    extent.first = std::max(extent.first, first);
    extent.length = end - extent.first;
    visit(extent);
  });
}

uint64_t VolumeReader::entry(LogicalBlock logical) {
  if (logical.value() >= metadata_.geometry()->logical_blocks) {
    throw Error(fmt::format("{}: Logical block {} lies beyond the volume's end", data_->name(),
                            logical.value()));
  }
  uint64_t entry = dd_root_block(metadata_.geometry());
  for (unsigned level = DD_MAP_ROOT_LEVEL + 1; level-- > 0 && entry != 0;) {
    const dd_page_id id = map_id(level, dd_map_index(logical.value(), level));
    MapPage& page = path_[level];
    if (!is_same_page(page.id, id)) page = read_map_page(metadata_, PhysicalBlock(entry), id);
    entry = page.entries[dd_map_slot(logical.value(), level)];
    if (is_damaged_entry(entry)) {
      throw Error(fmt::format("{}: The map is damaged at logical block {}: run dedupctl repair",
                              metadata_.device().name(), logical.value()));
    }
  }
  return entry;
}

void VolumeReader::read(LogicalBlock logical, Block& bytes) {
  const uint64_t found = entry(logical);
  if (found == DD_ENTRY_LOST) {
    throw Error(fmt::format("{}: Logical block {} was lost: write it again", data_->name(),
                            logical.value()));
  }
  if (found == 0) {
    bytes = {};
  } else if (dd_is_packed(found)) {
    bytes = packs_.read(found);
  } else {
    data_->read(PhysicalBlock(found), bytes);
  }
}

}  // namespace dedup
