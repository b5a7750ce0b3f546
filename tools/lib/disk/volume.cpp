// SPDX-License-Identifier: GPL-2.0-or-later
#include "disk/volume.hpp"

#include <fmt/format.h>

#include "base/error.hpp"
#include "base/text.hpp"
#include "disk/slots.hpp"
#include "disk/unfinished.hpp"

namespace dedup {
namespace {

bool try_read_block(const BlockDevice& device, uint64_t block, Block& bytes) {
  try {
    device.read(PhysicalBlock(block), bytes);
    return true;
  } catch (const Error&) {
    return false;
  }
}

// `partner` is the other device that was named, if any.
dd_header read_header(const BlockDevice& device, const BlockDevice* partner) {
  const HeaderProbe probe = probe_header(device);
  if (probe.fault == nullptr) return probe.header;
  if (probe.copies_with_magic == 0 && partner != nullptr) {
    const unsigned role = probe_header(*partner).header.super.role;
    if ((role != 0 && role != DD_ROLE_BOTH) || has_volume_tables(*partner)) {
      throw Error(fmt::format(
          "{}: The device has no superblock that can be read, though {} is part of a volume: check "
          "both names, and if they are right see dedupctl repair --dry-run",
          device.name(), partner->name()));
    }
  }
  throw Error(fmt::format("{}: {}", device.name(), header_fault(device)));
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
  probe.is_unreadable = copies[0] == nullptr && copies[1] == nullptr;
  probe.fault = dd_header_read(copies.data(), &probe.header);
  return probe;
}

bool has_volume_tables(const BlockDevice& device) {
  const auto holds = [&](unsigned offset, dd_page_id id) {
    Block bytes;
    if (!try_read_block(device, DD_HEAD_BLOCKS + offset, bytes)) return false;
    unsigned sectors = 0;
    for (size_t at = 0; at < kBlockSize; at += DD_SECTOR_SIZE) {
      const dd_page_id claim = dd_sector_claim(&bytes[at]);
      if (claim.kind == id.kind && claim.level == id.level && claim.index == id.index) ++sectors;
    }
    // It takes two to work out the checksums' seed.
    return sectors > 1;
  };
  return holds(DD_TABLE_ROOT, {0, DD_KIND_MAP, DD_MAP_ROOT_LEVEL}) ||
         holds(DD_TABLE_DIRECTORY, {0, DD_KIND_DIRECTORY, 0});
}

std::string header_fault(const BlockDevice& device) {
  const HeaderProbe probe = probe_header(device);
  if (probe.fault == nullptr) return {};
  if (probe.copies_with_magic != 0 || probe.is_unreadable) return probe.fault;
  if (has_volume_tables(device)) {
    return "The device has no superblock, but it has the map of a dedup volume: see dedupctl "
           "repair --dry-run";
  }
  if (has_slots(device)) {
    return "The device has no superblock, but it has the slots of a cluster: see dedupctl repair "
           "--dry-run, with a member's --metadata";
  }
  return "The device is not formatted as a dedup volume: see dedupctl format";
}

void write_header(BlockDevice& device, const dd_header& header, unsigned copy) {
  Block block;
  dd_header_write(&header, copy, block.data());
  device.write(PhysicalBlock(dd_super_block(copy)), block);
}

std::string describe_volume_on(const BlockDevice& device) {
  const HeaderProbe probe = probe_header(device);
  if (probe.copies_with_magic == 0) return {};
  if (is_being_adopted(probe.header.super))
    return "a dedup volume whose adopt or unadopt is unfinished";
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

uint64_t read_stamp(const BlockDevice& data, const dd_super& label, const dd_super& super) {
  if (!is_in_cluster(super)) return dd_label_stamp(&label);
  Block bytes;
  if (!try_read_block(data, dd_stamp_block(&super), bytes)) return 0;
  return dd_stamp_read(&super, bytes.data());
}

Older older_device(uint64_t stamp, const dd_super& super) {
  if (dd_age_fault(stamp, &super) == nullptr) return Older::kNeither;
  return __le64_to_cpu(super.sequence) < stamp ? Older::kMetadata : Older::kData;
}

Volume::Volume(BlockDevice& data, BlockDevice* metadata, Tolerance tolerance)
    : data_(&data),
      metadata_(metadata != nullptr ? metadata : &data),
      data_header_(read_header(data, metadata)),
      header_(is_split() ? read_header(*metadata_, data_) : data_header_),
      geometry_(dd_geometry_of(&header_.super)) {
  if (const char* fault =
          dd_pairing_fault(&data_header_.super, is_split() ? &header_.super : nullptr)) {
    if (is_split()) throw Error(fmt::format("{}, {}: {}", data.name(), metadata_->name(), fault));
    throw Error(fmt::format("{}: {} (see --metadata)", data.name(), fault));
  }
  if (!tolerance.short_devices && !size_fault().empty()) throw Error(size_fault());
  if (!is_split()) return;
  stamp_ = read_stamp(data, data_header_.super, header_.super);
  // Devices that are only peeked at may have been stamped between two of these reads.
  if (older() == Older::kData) {
    stamp_ = read_stamp(data, probe_header(data).header.super, header_.super);
  } else if (older() == Older::kMetadata) {
    header_ = read_header(*metadata_, data_);
    geometry_ = dd_geometry_of(&header_.super);
  }
  if (!tolerance.different_ages && older() != Older::kNeither) throw Error(age_fault());
}

std::string Volume::size_fault() const {
  const std::string fault = dedup::size_fault(*data_, geometry_.data_blocks);
  return fault.empty() ? dedup::size_fault(*metadata_, geometry_.metadata_blocks) : fault;
}

std::string Volume::age_fault() const {
  const char* fault = dd_age_fault(stamp_, &header_.super);
  return fault != nullptr ? fmt::format("{}, {}: {}", data_->name(), metadata_->name(), fault) : "";
}

std::string size_fault(const BlockDevice& device, uint64_t blocks) {
  if (device.blocks() >= blocks) return {};
  return fmt::format(
      "{}: The device is smaller than its volume, by {}: grow it back from {} to {} bytes. If its "
      "end is gone for good, save the rest with dedupctl export, or see dedupctl repair "
      "--accept-shorter",
      device.name(), blocks_text(blocks - device.blocks()), device.blocks() * kBlockSize,
      blocks * kBlockSize);
}

bool is_in_cluster(const dd_super& super) { return dd_geometry_of(&super).member != 0; }

bool is_clean(const dd_super& super) { return (__le64_to_cpu(super.flags) & DD_SUPER_CLEAN) != 0; }

bool is_writable(const dd_super& super) {
  return (__le64_to_cpu(super.ro_compat) & ~DD_RO_COMPAT_KNOWN) == 0;
}

std::string uuid_text(const dd_super& super) { return uuid_text(to_uuid(super.uuid)); }

}  // namespace dedup
