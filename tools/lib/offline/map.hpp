// SPDX-License-Identifier: GPL-2.0-or-later
// Reads the map of a stopped volume, and the data through it.
#pragma once

#include <array>
#include <functional>

#include "disk/pack_reader.hpp"
#include "offline/metadata.hpp"

namespace dedup {

// In place of an entry whose sector is unsound, and of one with an impossible value.
inline constexpr uint64_t kUnsoundEntry = ~uint64_t{0};
inline constexpr uint64_t kInvalidEntry = kUnsoundEntry - 1;

inline bool is_damaged_entry(uint64_t entry) { return entry >= kInvalidEntry; }
// Whether a leaf's entry names a plain or a packed block.
inline bool is_data_entry(uint64_t entry) {
  return dd_entry_has_data(entry) && !is_damaged_entry(entry);
}

// How many logical blocks a page covers, and the first of them.
inline uint64_t span_of(dd_page_id id) { return uint64_t{1} << (DD_MAP_SHIFT * (id.level + 1)); }
inline LogicalBlock start_of(dd_page_id id) { return LogicalBlock(id.index * span_of(id)); }
inline dd_page_id child_of(dd_page_id id, unsigned slot) {
  return map_id(id.level - 1, id.index * DD_MAP_SLOTS + slot);
}
// Whether a page's slot lies within the logical size, or within a member's ledger.
inline bool is_covered(const dd_geometry* geometry, dd_page_id id, unsigned slot) {
  return dd_map_covers(geometry, start_of(id).value() + slot * (span_of(id) / DD_MAP_SLOTS));
}

// A map page whose entries are safe to follow: each is 0, usable, lost or damaged.
struct MapPage {
  dd_page_id id{};
  PhysicalBlock block{};
  std::array<uint64_t, DD_MAP_SLOTS> entries{};
  const char* fault = nullptr;  // the first, as a sentence
  bool is_present = false;      // the block is this page, if perhaps a damaged one
};

MapPage read_map_page(const Metadata& metadata, PhysicalBlock block, dd_page_id id);

using PageVisitor = std::function<void(const MapPage&)>;

// Visits every page that the root leads to, a parent before its children.
void walk_map(const Metadata& metadata, const PageVisitor& visit);

struct MapExtent {
  enum class State { kData, kLost, kDamaged };

  LogicalBlock first;
  uint64_t length = 0;
  State state = State::kData;
  PhysicalBlock physical;  // of data, which is contiguous, or within one pack

  bool is_packed() const { return dd_is_packed(physical.value()); }
};

// Visits all that does not read as zeros, in ascending order. The ledger is no part of that.
void walk_extents(const Metadata& metadata, const std::function<void(const MapExtent&)>& visit);
// The same, cut to these blocks. It reads only their part of the map.
void walk_extents(const Metadata& metadata, LogicalBlock first, uint64_t blocks,
                  const std::function<void(const MapExtent&)>& visit);

// Reads logical blocks as the module would. The devices must not change meanwhile.
class VolumeReader {
 public:
  explicit VolumeReader(const Volume& volume)
      : metadata_(volume), data_(&volume.data()), packs_(volume.data()) {}

  // 0, a plain or a packed block, or DD_ENTRY_LOST. Throws if the map is damaged there.
  uint64_t entry(LogicalBlock logical);
  // Throws also if the block is lost, cannot be read, or lies in a damaged pack.
  void read(LogicalBlock logical, Block& bytes);

 private:
  Metadata metadata_;
  const BlockDevice* data_;
  PackReader packs_;
  std::array<MapPage, DD_MAP_ROOT_LEVEL + 1> path_{};  // the last page read at each level
};

}  // namespace dedup
