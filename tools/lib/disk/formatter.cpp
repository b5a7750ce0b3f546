// SPDX-License-Identifier: GPL-2.0-or-later
#include "disk/formatter.hpp"

#include <fmt/format.h>
#include <uuid/uuid.h>

#include <algorithm>
#include <vector>

#include "base/error.hpp"
#include "base/text.hpp"
#include "disk/volume.hpp"

namespace dedup {
namespace {

void check_geometry(const dd_geometry& geometry, const BlockDevice& data,
                    const BlockDevice* metadata) {
  // The data device is judged alone first, so that the message names the right one.
  const dd_geometry alone{std::max(geometry.logical_blocks, 1ULL), geometry.data_blocks, 0, 0};
  if (const char* fault = dd_geometry_fault(&alone)) {
    throw Error(fmt::format("{} ({}): {}{}", data.name(), blocks_text(data.blocks()), fault,
                            alone.logical_blocks > DD_MAX_LOGICAL_BLOCKS ? ": see --size" : ""));
  }
  const uint64_t needed = dd_min_metadata_blocks(geometry.data_blocks);
  if (metadata != nullptr && metadata->blocks() < needed) {
    throw Error(fmt::format("{} ({}): The metadata device is too small: {} needs one of {} MiB",
                            metadata->name(), blocks_text(metadata->blocks()), data.name(),
                            needed * kBlockSize >> 20));
  }
  if (const char* fault = dd_geometry_fault(&geometry)) {
    throw Error(fmt::format("{}: {}", (metadata != nullptr ? *metadata : data).name(), fault));
  }
}

// Another tool's signature in the first MiB would make the device ambiguous, so all of it goes.
void clear_head(BlockDevice& device) {
  const std::vector<Block> zeros(DD_HEAD_BLOCKS);
  device.write(PhysicalBlock(0), std::as_bytes(std::span(zeros)));
}

// Zeroes the sector with the magic alone, since a superblock without its settings is a damaged one.
void write_without_magic(BlockDevice& device, unsigned copy, Block& block) {
  std::fill_n(block.begin(), DD_SECTOR_SIZE, std::byte{0});
  device.write(PhysicalBlock(dd_super_block(copy)), block);
}

void write_empty_page(BlockDevice& device, const dd_header& header, uint64_t block, dd_page_id id) {
  Block page{};
  dd_page_seal(page.data(), dd_checksum_seed(header.super.uuid), block, id);
  device.write(PhysicalBlock(block), page);
}

void write_superblocks(BlockDevice& device, const dd_header& header) {
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) write_header(device, header, copy);
  device.flush();
}

// A superblock's two sectors may reach the disk apart, so the one with the magic follows the other.
void write_stored_settings(BlockDevice& device, const dd_header& header) {
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    Block block;
    dd_header_write(&header, copy, block.data());
    write_without_magic(device, copy, block);
  }
}

// Those of a map with no hole. The root has a place of its own.
uint64_t full_map_pages(uint64_t logical_blocks) {
  uint64_t pages = 0;
  for (unsigned level = 0; level < DD_MAP_ROOT_LEVEL; ++level) {
    pages += dd_map_index(logical_blocks - 1, level) + 1;
  }
  return pages;
}

}  // namespace

uint64_t fitting_logical_blocks(const dd_geometry& geometry) {
  constexpr uint64_t kMebibyte = (1 << 20) / kBlockSize;
  // An overwrite that cannot go in place needs its new blocks before the old ones are free.
  const uint64_t room = dd_capacity(&geometry, DD_USE_DATA) - dd_operator_reserve(&geometry) -
                        dd_map_reserve(&geometry) - kMebibyte;
  // The smallest metadata device has twice the room that such a map needs.
  const uint64_t blocks = room - (dd_is_split(&geometry) ? 0 : full_map_pages(room));
  return std::min<uint64_t>(blocks - blocks % kMebibyte, DD_MAX_LOGICAL_BLOCKS);
}

uint64_t mappable_blocks(const dd_geometry& geometry) {
  // A full page above the leaves comes with one for each of its slots.
  return dd_capacity(&geometry, DD_USE_TREE) / (DD_MAP_SLOTS + 1) * DD_MAP_SLOTS * DD_MAP_SLOTS;
}

dd_header plan_volume(const BlockDevice& data, const BlockDevice* metadata,
                      const FormatOptions& options) {
  if (options.name.size() >= DD_NAME_SIZE) {
    throw UsageError(fmt::format("A name has at most {} bytes", DD_NAME_SIZE - 1));
  }
  if (options.sector_size != DD_SECTOR_SIZE && options.sector_size != DD_BLOCK_SIZE) {
    throw UsageError("The sector size must be 512 or 4096");
  }
  if (options.pool && options.logical_blocks)
    throw UsageError("A pool has no --size: each of its disks has its own");
  if (options.pool && options.hash == Hash::kSha256)
    throw UsageError("A pool needs the hash auto or xxhash64, not sha256");
  dd_geometry geometry{options.logical_blocks.value_or(1), data.blocks(),
                       metadata != nullptr ? metadata->blocks() : 0, 0};
  check_geometry(geometry, data, metadata);
  if (!options.logical_blocks) geometry.logical_blocks = fitting_logical_blocks(geometry);
  if (options.pool) geometry.logical_blocks = DD_MAX_LOGICAL_BLOCKS;

  dd_header header{};
  dd_super& super = header.super;
  memcpy(super.magic, DD_SUPER_MAGIC, sizeof(super.magic));
  super.version = __cpu_to_le32(DD_FORMAT_VERSION);
  super.role = metadata != nullptr ? DD_ROLE_METADATA : DD_ROLE_BOTH;
  set_hash(super, options.hash);
  if (options.pool) super.incompat = __cpu_to_le64(DD_INCOMPAT_POOL);
  super.sector_size = __cpu_to_le16(options.sector_size);
  uuid_generate_random(super.uuid);
  options.name.copy(super.name, sizeof(super.name) - 1);
  super.sequence = __cpu_to_le64(1);
  super.flags = __cpu_to_le64(DD_SUPER_CLEAN);
  super.logical_blocks = __cpu_to_le64(geometry.logical_blocks);
  super.data_blocks = __cpu_to_le64(geometry.data_blocks);
  super.metadata_blocks = __cpu_to_le64(geometry.metadata_blocks);
  super.directory_pages = __cpu_to_le64(1);
  header.settings.sequence = __cpu_to_le64(1);
  return header;
}

void erase_volume(BlockDevice& device) {
  const unsigned copies = probe_header(device).copies_with_magic;
  // The backup goes first: left alone, it might be older than the tables that it describes.
  for (const unsigned copy : {1, 0}) {
    if ((copies >> copy & 1) == 0) continue;
    Block block;
    device.read(PhysicalBlock(dd_super_block(copy)), block);
    write_without_magic(device, copy, block);
    device.flush();
  }
}

void write_metadata_device(BlockDevice& device, const dd_header& header) {
  const dd_geometry geometry = dd_geometry_of(&header.super);
  erase_volume(device);
  clear_head(device);

  const dd_page_id directory{0, DD_KIND_DIRECTORY, 0};
  write_empty_page(device, header, dd_table_block(&geometry, directory), directory);
  write_empty_page(device, header, dd_root_block(&geometry), {0, DD_KIND_MAP, DD_MAP_ROOT_LEVEL});
  write_stored_settings(device, header);
  device.flush();
  write_superblocks(device, header);
}

void write_label(BlockDevice& device, const dd_header& label) {
  erase_volume(device);
  clear_head(device);
  write_superblocks(device, label);
}

void write_volume(BlockDevice& data, BlockDevice* metadata, const dd_header& header) {
  if (metadata == nullptr) return write_metadata_device(data, header);
  erase_volume(data);
  write_metadata_device(*metadata, header);
  dd_header label = header;
  label.super.role = DD_ROLE_DATA;
  label.super.incompat &= ~__cpu_to_le64(DD_INCOMPAT_POOL);
  write_label(data, label);
}

dd_header format_volume(BlockDevice& data, BlockDevice* metadata, const FormatOptions& options) {
  const dd_header header = plan_volume(data, metadata, options);
  write_volume(data, metadata, header);
  return header;
}

}  // namespace dedup
