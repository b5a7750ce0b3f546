// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair/salvage_cluster.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "disk/catalog_kind.hpp"
#include "offline/metadata.hpp"

namespace dedup {

dd_header shared_label_of(const dd_super& member) {
  dd_header label{};
  dd_super& super = label.super;
  std::ranges::copy(member.magic, super.magic);
  std::ranges::copy(member.cluster, super.uuid);
  super.version = member.version;
  super.role = DD_ROLE_SHARED;
  set_hash(super, hash_of(member));
  super.sector_size = member.sector_size;
  super.incompat = __cpu_to_le64(DD_INCOMPAT_CLUSTER);
  super.sequence = super.directory_pages = __cpu_to_le64(1);
  super.logical_blocks = member.logical_blocks;
  super.data_blocks = member.data_blocks;
  super.metadata_blocks = member.metadata_blocks;
  // Only the label knew. An exact catalog might be more than etcd can take.
  set_catalog(super, automatic_catalog(super));
  return label;
}

std::optional<dd_header> label_from_slots(DevicePair devices,
                                          const std::optional<dd_header>& header) {
  if (!header || !has_slots(devices.data)) return std::nullopt;
  const dd_header label = shared_label_of(header->super);
  if (is_in_cluster(header->super) &&
      !std::ranges::all_of(Slots(devices.data, label.super).read(), &Slot::damaged)) {
    return label;
  }
  throw Error(fmt::format("{}: This is the shared device of a cluster that {} is no member of",
                          devices.data.name(), devices.metadata.name()));
}

void refuse_unlabelled_cluster(DevicePair devices, uint32_t seed) {
  // Only a member has a contact page.
  const PhysicalBlock contact(DD_HEAD_BLOCKS + DD_TABLE_CONTACT);
  Block bytes;
  const bool is_member = try_read(devices.metadata, contact, bytes) &&
                         dd_page_bad_sectors(bytes.data(), seed, contact.value(),
                                             {0, DD_KIND_CONTACT, 0}) != kAllSectors;
  if (!is_member && !has_slots(devices.data)) return;
  throw Error(fmt::format(
      "{}: This is a cluster's member with no superblock, and {} has no label of a shared device: "
      "check DEV and --metadata, or repair another member first, which writes the label again",
      devices.metadata.name(), devices.data.name()));
}

void restore_member(dd_super& super, const Slots& slots, uint32_t seed,
                    const BlockDevice& metadata) {
  const std::vector<Slot> all = slots.read();
  const auto slot = std::ranges::find_if(all, [&](const Slot& each) {
    return each.state != DD_SLOT_VACANT && dd_checksum_seed(each.uuid.data()) == seed;
  });
  if (slot == all.end()) {
    throw Error(fmt::format(
        "{}: It has no superblock, and its checksums are those of no member that {} has a slot "
        "for: check the devices' names",
        metadata.name(), slots.device().name()));
  }
  super.incompat = __cpu_to_le64(DD_INCOMPAT_CLUSTER);
  super.slot = __cpu_to_le64(slot - all.begin());
  std::ranges::copy(slot->uuid, super.uuid);
  std::ranges::copy(slots.label().uuid, super.cluster);
  if (super.name[0] == '\0') slot->name.copy(super.name, DD_NAME_SIZE - 1);
}

}  // namespace dedup
