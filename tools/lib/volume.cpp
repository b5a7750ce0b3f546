// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.hpp"

#include <fmt/format.h>

#include "error.hpp"
#include "slots.hpp"
#include "text.hpp"

namespace dedup {
namespace {

dd_header read_header(const BlockDevice& device) {
  const HeaderProbe probe = probe_header(device);
  if (probe.fault != nullptr) throw Error(fmt::format("{}: {}", device.name(), probe.fault));
  return probe.header;
}

void require_size(const BlockDevice& device, uint64_t blocks) {
  if (device.blocks() >= blocks) return;
  throw Error(fmt::format(
      "{}: The device is smaller than when it was formatted: grow it back from {} to {} bytes ({})",
      device.name(), device.blocks() * kBlockSize, blocks * kBlockSize, blocks_text(blocks)));
}

}  // namespace

HeaderProbe probe_header(const BlockDevice& device) {
  HeaderProbe probe;
  std::array<Block, DD_SUPER_COPIES> blocks{};
  std::array<const void*, DD_SUPER_COPIES> copies{};
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    try {
      // What lies beyond a small device's end is absent rather than unreadable.
      if (dd_super_block(copy) < device.blocks()) {
        device.read(PhysicalBlock(dd_super_block(copy)), blocks[copy]);
      }
    } catch (const Error&) {
      continue;
    }
    copies[copy] = blocks[copy].data();
    if (memcmp(copies[copy], DD_SUPER_MAGIC, sizeof(dd_super::magic)) == 0) {
      probe.copies_with_magic |= 1U << copy;
    }
  }
  probe.fault = dd_header_read(copies.data(), &probe.header);
  return probe;
}

void write_header(BlockDevice& device, const dd_header& header, unsigned copy) {
  Block block;
  dd_header_write(&header, copy, block.data());
  device.write(PhysicalBlock(dd_super_block(copy)), block);
}

std::string describe_volume_on(const BlockDevice& device) {
  const HeaderProbe probe = probe_header(device);
  if (probe.copies_with_magic == 0) return {};
  if (probe.fault != nullptr) return "a dedup volume that is damaged or of a newer version";
  const dd_super& super = probe.header.super;
  const std::string part = (probe.copies_with_magic & 1) != 0 ? "" : "the backup superblock of ";
  if (super.role == DD_ROLE_SHARED) {
    return part + "a cluster's shared device, with the data of all its members";
  }
  const std::string name = super.name;
  return part + (is_in_cluster(super) ? "the metadata of a cluster's member" : "a dedup volume") +
         (name.empty() ? "" : fmt::format(" named '{}'", name));
}

Devices open_volume_devices(const DevicePaths& paths, Access access) {
  const FileDevice data(paths.data, Access::kPeek);
  const HeaderProbe probe = probe_header(data);
  const bool is_shared =
      probe.fault == nullptr ? probe.header.super.role == DD_ROLE_SHARED : has_slots(data);
  if (!is_shared) return {paths, access};
  return {paths, access == Access::kWrite ? Access::kShare : Access::kPeek, access};
}

Volume::Volume(BlockDevice& data, BlockDevice* metadata)
    : data_(&data),
      metadata_(metadata != nullptr ? metadata : &data),
      data_header_(read_header(data)),
      header_(is_split() ? read_header(*metadata_) : data_header_),
      geometry_(dd_geometry_of(&header_.super)) {
  if (const char* fault =
          dd_pairing_fault(&data_header_.super, is_split() ? &header_.super : nullptr)) {
    if (is_split()) throw Error(fmt::format("{}, {}: {}", data.name(), metadata_->name(), fault));
    throw Error(fmt::format("{}: {} (see --metadata)", data.name(), fault));
  }
  require_size(*data_, geometry_.data_blocks);
  require_size(*metadata_, geometry_.metadata_blocks);
}

bool is_in_cluster(const dd_super& super) { return dd_geometry_of(&super).member != 0; }

bool is_clean(const dd_super& super) { return (__le64_to_cpu(super.flags) & DD_SUPER_CLEAN) != 0; }

bool is_writable(const dd_super& super) {
  return (__le64_to_cpu(super.ro_compat) & ~DD_RO_COMPAT_KNOWN) == 0;
}

std::string uuid_text(const dd_super& super) { return uuid_text(to_uuid(super.uuid)); }

const char* hash_name(unsigned hash) { return hash == DD_HASH_SHA256 ? "sha256" : "xxhash64"; }

}  // namespace dedup
