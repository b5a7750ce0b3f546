// SPDX-License-Identifier: GPL-2.0-or-later
#include "disk/owner.hpp"

#include <fmt/format.h>

#include <cstring>

#include "base/error.hpp"
#include "disk/volume.hpp"

namespace dedup {
namespace {

constexpr dd_page_id kOwnerId{0, DD_KIND_OWNER, 0};

PhysicalBlock owner_block(const dd_super& super) {
  const dd_geometry geometry = dd_geometry_of(&super);
  return PhysicalBlock(dd_table_block(&geometry, kOwnerId));
}

std::string owner_text(const char (&field)[DD_NAME_SIZE]) {
  return {field, strnlen(field, DD_NAME_SIZE - 1)};
}

}  // namespace

std::optional<Host> read_owner(const BlockDevice& metadata, const dd_super& super) {
  // Whoever stops a volume without dedupctl leaves the mark behind.
  if (is_clean(super) || is_in_cluster(super)) return std::nullopt;
  Block block;
  try {
    metadata.read(owner_block(super), block);
  } catch (const Error&) {
    return std::nullopt;  // a bad sector here must not keep the volume from starting
  }
  if (!dd_sector_is_sound(block.data(), dd_checksum_seed(super.uuid),
                          owner_block(super).value() * DD_BLOCK_SECTORS, kOwnerId)) {
    return std::nullopt;
  }
  const auto& stored = *reinterpret_cast<const dd_owner*>(block.data());
  const Host owner{owner_text(stored.host), owner_text(stored.machine)};
  return owner == Host{} ? std::nullopt : std::optional(owner);
}

std::string owner_fault(const BlockDevice& metadata, const dd_super& super, const Host& host) {
  const std::optional<Host> owner = read_owner(metadata, super);
  if (!owner || *owner == host) return {};
  return fmt::format("The host {}{} left the volume running, and may still be writing it",
                     owner->name, owner->name == host.name ? " with another machine ID" : "");
}

void write_owner(BlockDevice& metadata, const dd_super& super, const Host& host) {
  if (is_in_cluster(super)) return;
  Block block{};
  auto& stored = *reinterpret_cast<dd_owner*>(block.data());
  host.name.copy(stored.host, DD_NAME_SIZE - 1);
  host.machine.copy(stored.machine, DD_NAME_SIZE - 1);
  dd_page_seal(block.data(), dd_checksum_seed(super.uuid), owner_block(super).value(), kOwnerId);
  metadata.write(owner_block(super), block);
  metadata.flush();
}

void write_owner(const DevicePaths& paths, const dd_super& super, const Host& host) {
  if (is_in_cluster(super)) return;
  FileDevice metadata(paths.metadata.value_or(paths.data), Access::kShare);
  write_owner(metadata, super, host);
}

dd_super read_super(const DevicePaths& paths) {
  const FileDevice device(paths.metadata.value_or(paths.data), Access::kPeek);
  const HeaderProbe probe = probe_header(device);
  if (probe.fault != nullptr)
    throw Error(fmt::format("{}: {}", device.name(), header_fault(device)));
  return probe.header.super;
}

}  // namespace dedup
