// SPDX-License-Identifier: GPL-2.0-or-later
// Reads a stopped volume's metadata pages, whatever is in them.
#pragma once

#include <dm-dedup/validate.h>

#include <functional>
#include <optional>

#include "disk/volume.hpp"
#include "sys/device.hpp"

namespace dedup {

inline constexpr unsigned kAllSectors = (1U << DD_BLOCK_SECTORS) - 1;

// What every offline tool takes.
struct OfflineOptions {
  // For what grows with the volume. With less, a tool makes more passes over the map.
  uint64_t memory = uint64_t{256} << 20;
  bool show_progress = false;
};

struct Page {
  Block bytes;
  unsigned bad_sectors = kAllSectors;  // a bit for each
  bool readable = false;

  bool is_sound() const { return bad_sectors == 0; }
  // What is wrong with a page that is not sound, to follow its name.
  const char* fault() const { return readable ? "has a bad checksum" : "cannot be read"; }
};

// The device that holds the metadata, and the header to read it by. It does not own the device.
class Metadata {
 public:
  Metadata(const BlockDevice& device, const dd_super& super);
  explicit Metadata(const Volume& volume) : Metadata(volume.metadata(), volume.header().super) {}

  const BlockDevice& device() const { return *device_; }
  const dd_super& super() const { return super_; }
  const dd_geometry* geometry() const { return &geometry_; }
  uint32_t seed() const { return seed_; }
  uint64_t directory_pages() const { return __le64_to_cpu(super_.directory_pages); }
  // How many groups have a descriptor on disk. The last few may lie beyond the device.
  uint64_t described_groups() const { return directory_pages() * DD_DIRECTORY_GROUPS; }

  Page read(PhysicalBlock block, dd_page_id id) const;
  Page read_table(dd_page_id id) const { return read(table_block(id), id); }
  PhysicalBlock table_block(dd_page_id id) const {
    return PhysicalBlock(dd_table_block(&geometry_, id));
  }
  // Which page a block is, by its first sound sector. The kind is 0 if it has none.
  dd_page_id identify(PhysicalBlock block, const Block& bytes) const;

 private:
  const BlockDevice* device_;
  dd_super super_;
  dd_geometry geometry_;
  uint32_t seed_;
};

inline bool is_being_repaired(const dd_super& super) {
  return (__le64_to_cpu(super.incompat) & DD_INCOMPAT_REPAIRING) != 0;
}

inline bool has_pack_feature(const dd_super& super) {
  return (__le64_to_cpu(super.incompat) & DD_INCOMPAT_PACKS) != 0;
}

inline dd_page_id directory_id(uint64_t page) { return {page, DD_KIND_DIRECTORY, 0}; }
inline dd_page_id counts_id(uint64_t group, unsigned page) {
  return {dd_table_index(group, page), DD_KIND_COUNTS, 0};
}
inline dd_page_id fingerprints_id(uint64_t group, unsigned page) {
  return {dd_table_index(group, page), DD_KIND_FINGERPRINTS, 0};
}
inline dd_page_id map_id(unsigned level, uint64_t index) {
  return {index, DD_KIND_MAP, static_cast<uint8_t>(level)};
}
inline bool is_same_page(dd_page_id a, dd_page_id b) {
  return a.index == b.index && a.kind == b.kind && a.level == b.level;
}

// What a group's counts add up to.
struct GroupSums {
  uint64_t data_used = 0;
  uint64_t tree_used = 0;
  uint64_t references = 0;
  uint64_t pack_blocks = 0;
  uint64_t packed_blocks = 0;

  // Takes them in order. `previous` is the count of the block before, by which a pack's head is
  // known.
  void add(uint32_t count, uint32_t previous);
  GroupSums& operator+=(const GroupSums& other);
  bool operator==(const GroupSums&) const = default;
};

// A descriptor in the host's byte order.
struct Group {
  GroupSums sums;
  uint64_t counts_written = 0;
  uint64_t fingerprints_written = 0;
  uint64_t fingerprints_stale = 0;
  uint32_t flags = 0;
  dd_grant grant = DD_GRANT_FOREIGN;  // these two only in a cluster
  uint32_t ledger = 0;
  // Null, or why the descriptor is of no use. The rest is then zero.
  const char* fault = nullptr;

  bool is_open() const { return (flags & DD_GROUP_OPEN) != 0; }
  bool has_exact_counts() const { return fault == nullptr && !is_open(); }
  bool has_count_page(unsigned page) const { return (counts_written >> page & 1) != 0; }
  bool has_fingerprint_page(unsigned page) const { return (fingerprints_written >> page & 1) != 0; }
  bool is_stale(unsigned page) const {
    return (flags & DD_GROUP_WRITING) != 0 || (fingerprints_stale >> page & 1) != 0;
  }
  uint64_t tables_used() const;
  void store(dd_descriptor& descriptor) const;
};

// Keeps one page, so ask in ascending order.
class Directory {
 public:
  explicit Directory(const Metadata& metadata) : metadata_(&metadata) {}

  Group group(uint64_t number);

 private:
  Page page_;
  const Metadata* metadata_;
  std::optional<uint64_t> loaded_;
};

// False if the device fails to read it.
bool try_read(const BlockDevice& device, PhysicalBlock first, std::span<std::byte> buffer);

// Reads a run in large requests, and block by block where one fails. `bytes` is null for a block
// that cannot be read.
void read_run(const BlockDevice& device, PhysicalBlock first, uint64_t length,
              const std::function<void(PhysicalBlock block, const Block* bytes)>& visit);

// Calls `visit` for each longest run of numbers in [first, end) that `wanted` accepts.
template <typename Wanted, typename Visit>
void for_each_run(unsigned first, unsigned end, Wanted wanted, Visit visit) {
  while (first < end) {
    unsigned stop = first;
    while (stop < end && wanted(stop)) ++stop;
    if (stop > first) visit(first, stop - first);
    first = stop + 1;
  }
}

}  // namespace dedup
