// SPDX-License-Identifier: GPL-2.0-or-later
// libblkid finds the signatures. It reports sizes only from 2.39 on, and those of btrfs are of all
// its devices, so the usual ones are read here.
#include "adopt/content.hpp"

#include <blkid/blkid.h>
#include <fmt/format.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <memory>
#include <vector>

#include "base/descriptor.hpp"
#include "base/error.hpp"

namespace dedup::adopt {
namespace {

class Fields {
 public:
  explicit Fields(std::span<const Block> head) : bytes_(std::as_bytes(head)) {}

  uint64_t little(uint64_t offset, unsigned width) const {
    uint64_t value = 0;
    while (width-- > 0) value = value << 8 | at(offset + width);
    return value;
  }
  uint64_t big(uint64_t offset, unsigned width) const {
    return __builtin_bswap64(little(offset, width)) >> (64 - 8 * width);
  }

 private:
  uint64_t at(uint64_t offset) const {
    return offset < bytes_.size() ? static_cast<uint64_t>(bytes_[offset]) : 0;
  }

  std::span<const std::byte> bytes_;
};

struct Reach {
  uint64_t units = 0;
  uint64_t unit_bytes = 0;
  bool is_exact = true;

  uint64_t bytes() const {
    uint64_t product = 0;
    return __builtin_mul_overflow(units, unit_bytes, &product) ? UINT64_MAX : product;
  }
};

constexpr uint64_t kExtSuper = 1024;
constexpr uint32_t kExtRecover = 0x4;
constexpr uint32_t kExt64Bit = 0x80;

bool is_ext(const std::string& type) { return type == "ext2" || type == "ext3" || type == "ext4"; }

bool has_ext_feature(const Fields& head, uint32_t feature) {
  return (head.little(kExtSuper + 0x60, 4) & feature) != 0;
}

Reach reach_of_ext(const Fields& head) {
  const uint64_t high = has_ext_feature(head, kExt64Bit) ? head.little(kExtSuper + 0x150, 4) : 0;
  return {head.little(kExtSuper + 4, 4) | high << 32,
          uint64_t{1024} << head.little(kExtSuper + 24, 4) % 32};
}

Reach reach_of_partitions(const Fields& head, unsigned sector_size) {
  uint64_t end = 0;
  for (uint64_t entry = 446; entry < 510; entry += 16) {
    // A boot sector has code here.
    if ((head.little(entry, 1) & 0x7f) != 0) return {0, 0, false};
    end = std::max(end, head.little(entry + 8, 4) + head.little(entry + 12, 4));
  }
  return {end, sector_size, false};
}

// A partition table that was written over such a filesystem leaves its signature.
Reach reach_of_boot_sector(Reach filesystem, const Fields& head, unsigned sector_size) {
  const Reach partitions = reach_of_partitions(head, sector_size);
  return partitions.bytes() > filesystem.bytes() ? partitions : filesystem;
}

// libblkid also wants to see the table of files, which Windows puts far beyond the first MiB.
bool has_ntfs_boot_sector(std::span<const Block> head) {
  return memcmp(&head.front()[3], "NTFS    ", 8) == 0 && Fields(head).little(510, 2) == 0xaa55;
}

// `magic` is the offset at which libblkid has found the signature.
Reach reach_of(const std::string& type, const Fields& head, uint64_t magic, unsigned sector_size) {
  if (is_ext(type)) return reach_of_ext(head);
  if (type == "xfs") return {head.big(8, 8), head.big(4, 4)};
  if (type == "btrfs") return {head.little(0x10000 + 0xd1, 8), 1};
  // The magic ends the first page.
  if (type == "swap") return {head.little(1028, 4) + 1, magic + 10};
  if (type == "vfat" || type == "ntfs") {
    // A copy of the boot sector follows NTFS.
    const uint64_t sectors =
        type == "ntfs" ? head.little(40, 8) + 1 : std::max(head.little(19, 2), head.little(32, 4));
    return reach_of_boot_sector({sectors, head.little(11, 2)}, head, sector_size);
  }
  // Up to the backup header, which stays where it is when the device grows.
  if (type == "gpt") return {head.little(sector_size + 32, 8) + 1, sector_size};
  if (type == "dos") return reach_of_partitions(head, sector_size);
  if (type == "LVM2_member") {
    const uint64_t label = magic - magic % DD_SECTOR_SIZE;
    return {head.little(label + head.little(label + 20, 4) + 32, 8), 1, false};
  }
  return {0, 0, false};
}

BlockReader reader_of(const BlockDevice& device) {
  return [&device](uint64_t first, std::span<Block> into) {
    device.read(PhysicalBlock(first), std::as_writable_bytes(into));
  };
}

// The size that the second superblock of an XFS gives, or 0.
uint64_t second_xfs_bytes(const Content& content, std::span<const Block> head, uint64_t blocks,
                          const BlockReader& read) {
  constexpr uint64_t kUuid = 32;
  constexpr uint64_t kGroupBlocks = 84;
  if (content.type != "xfs") return 0;
  const Fields first(head);
  const uint64_t offset = first.big(kGroupBlocks, 4) * first.big(4, 4);
  if (offset / kBlockSize >= blocks) return 0;
  Block block;
  read(offset / kBlockSize, {&block, 1});
  const Fields second({&block, 1});
  const uint64_t start = offset % kBlockSize;
  // The magic with the block size, and the UUID.
  for (const uint64_t field : {uint64_t{0}, kUuid, kUuid + 8}) {
    if (second.big(start + field, 8) != first.big(field, 8)) return 0;
  }
  return Reach{second.big(start + 8, 8), first.big(4, 4)}.bytes();
}

// libblkid reads only from a descriptor.
class HeadProbe {
 public:
  HeadProbe(std::span<const Block> head, uint64_t blocks, unsigned sector_size)
      : file_(memfd_create("head", MFD_CLOEXEC)) {
    if (!file_ || !probe_ ||
        write(file_.get(), head.data(), head.size_bytes()) != std::ssize(std::as_bytes(head)) ||
        ftruncate(file_.get(), static_cast<off_t>(blocks * kBlockSize)) != 0 ||
        blkid_probe_set_device(get(), file_.get(), 0, 0) != 0) {
      const int code = errno;
      throw SystemError(code, "Cannot look for signatures");
    }
    int wanted = BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE | BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM;
#ifdef BLKID_SUBLKS_FSINFO
    wanted |= BLKID_SUBLKS_FSINFO;
#endif
    blkid_probe_set_sectorsize(get(), sector_size);
    blkid_probe_set_superblocks_flags(get(), wanted);
    blkid_probe_enable_partitions(get(), 1);
    blkid_probe_set_partitions_flags(get(), BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
  }

  blkid_probe get() const { return probe_.get(); }
  std::string text(const char* key) const {
    const char* value = nullptr;
    return blkid_probe_lookup_value(get(), key, &value, nullptr) == 0 ? value : "";
  }
  uint64_t number(const char* key) const { return strtoull(text(key).c_str(), nullptr, 10); }

  // The next probe then finds this signature's second copy, if it has one.
  void look_behind(const char* key, uint64_t offset) const {
    size_t length = 0;
    blkid_probe_lookup_value(get(), key, nullptr, &length);
    if (blkid_probe_hide_range(get(), offset, length) == 0) blkid_probe_step_back(get());
  }

 private:
  FileDescriptor file_;
  std::unique_ptr<blkid_struct_probe, void (*)(blkid_probe)> probe_{blkid_new_probe(),
                                                                    blkid_free_probe};
};

}  // namespace

void Content::check_within(uint64_t bytes, const std::string& device) const {
  if (bytes >= least_bytes) return;
  throw Error(
      fmt::format("{}: --data-size {} would cut off the end of its {}, which reaches {}: shrink "
                  "that first, or give a larger size",
                  device, size_argument(bytes), type, size_argument(least_bytes)));
}

Content examine_head(std::span<const Block> head, uint64_t blocks, unsigned sector_size) {
  const HeadProbe probe(head, blocks, sector_size);
  Content content;
  std::set<uint64_t> seen;
  bool all_exact = true;
  while (blkid_do_probe(probe.get()) == 0) {
    const bool is_table = probe.text("TYPE").empty();
    const std::string type = probe.text(is_table ? "PTTYPE" : "TYPE");
    const uint64_t magic = probe.number(is_table ? "PTMAGIC_OFFSET" : "SBMAGIC_OFFSET");
    if (magic < head.size_bytes()) content.magic_sectors.insert(magic / DD_SECTOR_SIZE);
    if (content.type.empty()) content.type = type;
    content.is_array_member |= probe.text("USAGE") == "raid" && type != "LVM2_member";
    content.needs_recovery |= is_ext(type) && has_ext_feature(Fields(head), kExtRecover);
    // The first only guards a GPT, and the second is a boot sector whose magic has been hidden.
    const bool is_by_product =
        (type == "PMBR" && content.type == "gpt") ||
        (type == "dos" && (content.type == "ntfs" || content.type == "vfat"));
    if (!is_by_product) {
      Reach reach = reach_of(type, Fields(head), magic, sector_size);
      if (reach.bytes() == 0)
        reach = {probe.number("FSLASTBLOCK"), probe.number("FSBLOCKSIZE"), false};
      content.least_bytes = std::max(content.least_bytes, reach.bytes());
      all_exact &= reach.is_exact;
    }
    if (seen.insert(magic).second) probe.look_behind(is_table ? "PTMAGIC" : "SBMAGIC", magic);
  }
  if (content.type.empty() && has_ntfs_boot_sector(head)) {
    content.type = "ntfs";
    const Reach reach = reach_of(content.type, Fields(head), 0, sector_size);
    content.least_bytes = reach.bytes();
    all_exact = reach.is_exact;
  }
  content.size_is_known = all_exact && !content.type.empty();
  return content;
}

Content examine_latest(uint64_t blocks, unsigned sector_size, const BlockReader& read) {
  std::vector<Block> head(DD_HEAD_BLOCKS);
  read(0, std::span(head).first(std::min<uint64_t>(head.size(), blocks)));
  Content content = examine_head(head, blocks, sector_size);
  content.least_bytes =
      std::max(content.least_bytes, second_xfs_bytes(content, head, blocks, read));
  return content;
}

Content examine_latest(const BlockDevice& device, unsigned sector_size) {
  return examine_latest(device.blocks(), sector_size, reader_of(device));
}

bool has_outgrown(const Content& content, std::span<const Block> head, const BlockDevice& device) {
  return second_xfs_bytes(content, head, device.blocks(), reader_of(device)) > content.least_bytes;
}

std::string size_argument(uint64_t bytes) {
  std::string unit;
  for (const char* larger : {"K", "M", "G", "T"}) {
    if (bytes == 0 || bytes % 1024 != 0) break;
    bytes /= 1024;
    unit = larger;
  }
  return std::to_string(bytes) + unit;
}

}  // namespace dedup::adopt
