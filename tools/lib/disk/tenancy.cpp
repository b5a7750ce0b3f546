// SPDX-License-Identifier: GPL-2.0-or-later
#include "disk/tenancy.hpp"

#include <fmt/format.h>

#include "base/error.hpp"

namespace dedup {
namespace {

// By the directory of a volume that has one device. In doubt, it may have.
bool may_have_used(const FileDevice& device, const dd_super& super, uint64_t block) {
  const dd_geometry geometry = dd_geometry_of(&super);
  if (dd_geometry_fault(&geometry) != nullptr) return false;
  const dd_place place = dd_place_of(&geometry, block, DD_USE_DATA);
  const dd_page_id id{place.group / DD_DIRECTORY_GROUPS, DD_KIND_DIRECTORY, 0};
  if (id.index >= __le64_to_cpu(super.directory_pages)) return false;
  const PhysicalBlock directory(dd_table_block(&geometry, id));
  Block page;
  try {
    device.read(directory, page);
  } catch (const Error&) {
    return true;
  }
  if (dd_page_bad_sectors(page.data(), dd_checksum_seed(super.uuid), directory.value(), id) != 0) {
    return true;
  }
  const dd_descriptor& group = *dd_descriptor_in(page.data(), place.group);
  const uint64_t fingerprints =
      __le64_to_cpu(group.fingerprints_written | group.fingerprints_stale);
  return group.flags != 0 ||
         (__le64_to_cpu(group.counts_written) >> place.slot / DD_COUNT_SLOTS & 1) != 0 ||
         (fingerprints >> place.slot / DD_FINGERPRINT_SLOTS & 1) != 0;
}

// For a signature beyond the first MiB.
bool may_be_data(const FileDevice& device, const dd_super& super, const Signature& signature) {
  const uint64_t block = signature.offset / kBlockSize;
  const bool holds_data = super.role != DD_ROLE_METADATA;
  if (block >= __le64_to_cpu(holds_data ? super.data_blocks : super.metadata_blocks)) return false;
  // A magic number with nothing behind it is no array's.
  if (signature.is_layer && !signature.has_uuid) return true;
  return dd_is_label(&super) || (holds_data && may_have_used(device, super, block));
}

}  // namespace

Tenancy judge_tenancy(const FileDevice& device, const dd_header& header) {
  const bool first_is_sound = (header.bad_copies & 1) == 0;
  const uint64_t own_bytes = (dd_is_label(&header.super) ? 1 : 2) * DD_SECTOR_SIZE;
  Tenancy tenancy;
  for (const Signature& signature : scan_signatures(device).found) {
    const bool in_head = signature.offset < DD_HEAD_BLOCKS * kBlockSize;
    if (in_head ? first_is_sound && signature.offset < own_bytes
                : may_be_data(device, header.super, signature)) {
      continue;
    }
    if (in_head || !first_is_sound) {
      if (!tenancy.successor) tenancy.successor = signature;
    } else if (signature.is_layer) {
      tenancy.layer = signature;
    }
  }
  return tenancy;
}

std::string taken_over_text(const Signature& successor) {
  return fmt::format(
      "The device was a dedup volume's, but now holds {}, so it is left alone. If you need the "
      "volume, dedupctl export copies what is left of it",
      successor.description);
}

}  // namespace dedup
