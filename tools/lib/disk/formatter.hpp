// SPDX-License-Identifier: GPL-2.0-or-later
// Writes an empty volume.
#pragma once

#include <dm-dedup/validate.h>

#include <optional>
#include <string>

#include "disk/hash.hpp"
#include "sys/device.hpp"

namespace dedup {

struct FormatOptions {
  std::string name{};
  std::optional<uint64_t> logical_blocks{};  // by default, fitting_logical_blocks()
  Hash hash = Hash::kAuto;
  unsigned sector_size = DD_SECTOR_SIZE;
  bool pool = false;  // it then has the largest logical size
};

// The largest logical size, in whole MiB, that these devices hold even if no two blocks are equal.
// For a cluster's member, that is if it has the shared device to itself.
uint64_t fitting_logical_blocks(const dd_geometry& geometry);

// The most data that a separate metadata device can map, however much of it is shared.
uint64_t mappable_blocks(const dd_geometry& geometry);

// The header of a new volume on these devices, with a new UUID. Writes nothing, and throws if the
// options or the sizes are impossible. `metadata` may be null.
dd_header plan_volume(const BlockDevice& data, const BlockDevice* metadata,
                      const FormatOptions& options);

// Durably makes the device no volume's, if it is one's.
void erase_volume(BlockDevice& device);

// Writes a planned volume over whatever is there, in constant time. After an interruption the
// devices hold the old volume unharmed, no volume, or the new one.
void write_volume(BlockDevice& data, BlockDevice* metadata, const dd_header& header);

// The part of that which is on the device with the metadata. It touches no other.
void write_metadata_device(BlockDevice& device, const dd_header& header);
// The part on a data device or a shared one. `label` has that role.
void write_label(BlockDevice& device, const dd_header& label);

// Plans a volume and writes it.
dd_header format_volume(BlockDevice& data, BlockDevice* metadata,
                        const FormatOptions& options = {});

}  // namespace dedup
