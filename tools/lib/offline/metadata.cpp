// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/metadata.hpp"

#include <algorithm>
#include <bit>
#include <vector>

#include "base/error.hpp"

namespace dedup {

Metadata::Metadata(const BlockDevice& device, const dd_super& super)
    : device_(&device),
      super_(super),
      geometry_(dd_geometry_of(&super)),
      seed_(dd_checksum_seed(super.uuid)) {}

Page Metadata::read(PhysicalBlock block, dd_page_id id) const {
  Page page;
  page.readable = try_read(*device_, block, page.bytes);
  if (page.readable) {
    page.bad_sectors = dd_page_bad_sectors(page.bytes.data(), seed_, block.value(), id);
  } else {
    page.bytes = {};
  }
  return page;
}

dd_page_id Metadata::identify(PhysicalBlock block, const Block& bytes) const {
  for (size_t i = 0; i < DD_BLOCK_SECTORS; ++i) {
    const std::byte* sector = &bytes[i * DD_SECTOR_SIZE];
    const dd_page_id claim = dd_sector_claim(sector);
    if (dd_sector_is_sound(sector, seed_, block.value() * DD_BLOCK_SECTORS + i, claim)) {
      return claim;
    }
  }
  return {};
}

void GroupSums::add(uint32_t count, uint32_t previous) {
  if (count == DD_COUNT_TREE) {
    ++tree_used;
  } else if (dd_count_is_tail(count)) {
    ++data_used;
    ++pack_blocks;
    if (dd_count_is_tail(previous)) return;
    ++pack_blocks;
    packed_blocks += dd_pack_holds(previous, count);
  } else if (count != 0) {
    ++data_used;
    references += count;
  }
}

GroupSums& GroupSums::operator+=(const GroupSums& other) {
  data_used += other.data_used;
  tree_used += other.tree_used;
  references += other.references;
  pack_blocks += other.pack_blocks;
  packed_blocks += other.packed_blocks;
  return *this;
}

uint64_t Group::tables_used() const {
  return std::popcount(counts_written) + std::popcount(fingerprints_written);
}

void Group::store(dd_descriptor& descriptor) const {
  descriptor = {};
  descriptor.data_used = __cpu_to_le32(sums.data_used);
  descriptor.tree_used = __cpu_to_le32(sums.tree_used);
  descriptor.references = __cpu_to_le64(sums.references);
  descriptor.counts_written = __cpu_to_le64(counts_written);
  descriptor.fingerprints_written = __cpu_to_le64(fingerprints_written);
  descriptor.fingerprints_stale = __cpu_to_le64(fingerprints_stale);
  descriptor.flags = __cpu_to_le32(flags);
  descriptor.grant = __cpu_to_le32(grant);
  descriptor.ledger = __cpu_to_le16(static_cast<uint16_t>(ledger));
  descriptor.pack_blocks = __cpu_to_le16(static_cast<uint16_t>(sums.pack_blocks));
  descriptor.packed_blocks = __cpu_to_le32(sums.packed_blocks);
}

Group Directory::group(uint64_t number) {
  Group group;
  if (number >= metadata_->described_groups()) return group;
  if (loaded_ != number / DD_DIRECTORY_GROUPS) {
    loaded_ = number / DD_DIRECTORY_GROUPS;
    page_ = metadata_->read_table(directory_id(*loaded_));
  }
  const dd_descriptor& stored = *dd_descriptor_in(page_.bytes.data(), number);
  const uint64_t sector = number % DD_DIRECTORY_GROUPS / (DD_DIRECTORY_GROUPS / DD_BLOCK_SECTORS);
  if ((page_.bad_sectors >> sector & 1) != 0) {
    group.fault =
        page_.readable ? "Its descriptor has a bad checksum" : "Its descriptor cannot be read";
  } else {
    group.fault = dd_descriptor_fault(metadata_->geometry(), number, &stored);
  }
  if (group.fault != nullptr) return group;

  group.sums = {__le32_to_cpu(stored.data_used), __le32_to_cpu(stored.tree_used),
                __le64_to_cpu(stored.references), __le16_to_cpu(stored.pack_blocks),
                stored.pack_blocks != 0 ? __le32_to_cpu(stored.packed_blocks) : 0};
  group.counts_written = __le64_to_cpu(stored.counts_written) & ((1ULL << DD_COUNT_PAGES) - 1);
  group.fingerprints_written = __le64_to_cpu(stored.fingerprints_written);
  group.fingerprints_stale = __le64_to_cpu(stored.fingerprints_stale);
  group.flags = __le32_to_cpu(stored.flags);
  group.grant = static_cast<dd_grant>(__le32_to_cpu(stored.grant));
  group.ledger = __le16_to_cpu(stored.ledger);
  return group;
}

bool try_read(const BlockDevice& device, PhysicalBlock first, std::span<std::byte> buffer) {
  // A short device may lack millions of blocks, and an exception is slow.
  if (first.value() + buffer.size() / kBlockSize > device.blocks()) return false;
  try {
    device.read(first, buffer);
    return true;
  } catch (const Error&) {
    return false;
  }
}

void read_run(const BlockDevice& device, PhysicalBlock first, uint64_t length,
              const std::function<void(PhysicalBlock, const Block*)>& visit) {
  constexpr uint64_t kRequestBlocks = 256;
  std::vector<Block> buffer(std::min(length, kRequestBlocks));
  for (uint64_t done = 0; done < length; done += kRequestBlocks) {
    const auto request = std::span(buffer).first(std::min(length - done, kRequestBlocks));
    const bool whole = try_read(device, first + done, std::as_writable_bytes(request));
    for (size_t i = 0; i < request.size(); ++i) {
      const PhysicalBlock block = first + (done + i);
      const bool read = whole || (request.size() > 1 && try_read(device, block, request[i]));
      visit(block, read ? &request[i] : nullptr);
    }
  }
}

}  // namespace dedup
