// SPDX-License-Identifier: GPL-2.0-or-later
// A sparse device in memory, cheap to copy and to lay over another.
#pragma once

#include <array>
#include <memory>
#include <unordered_map>

#include "sys/device.hpp"

namespace crash {

// What was never written, or was discarded, reads as junk, so that a map entry that leads there
// cannot pass for a block of zeros.
class Image final : public dedup::BlockDevice {
 public:
  Image(std::string name, uint64_t blocks) : name_(std::move(name)), blocks_(blocks) {}

  // Starts out equal to this image, which must outlive it and not change meanwhile.
  Image overlay() const;
  // A copy that depends on no other image.
  Image flattened() const;

  std::string name() const override { return name_; }
  uint64_t blocks() const override { return blocks_; }
  void read(dedup::PhysicalBlock first, std::span<std::byte> buffer) const override;
  void write(dedup::PhysicalBlock first, std::span<const std::byte> buffer) override;
  void flush() override {}

  // Null `bytes` discard.
  void put_sectors(uint64_t first, uint64_t count, const std::byte* bytes);
  // Writes every block that was ever written into `disk`, `offset` further on.
  void store(dedup::BlockDevice& disk, dedup::PhysicalBlock offset) const;

 private:
  const dedup::Block& block_at(uint64_t block) const;

  std::string name_;
  uint64_t blocks_;
  const Image* below_ = nullptr;
  std::unordered_map<uint64_t, std::shared_ptr<const dedup::Block>> own_;
};

enum Side { kData, kMetadata };
inline constexpr std::array<const char*, 2> kSideNames = {"data", "meta"};
// By Side. A volume on one device has a metadata image of no blocks.
using Disks = std::array<Image, 2>;

inline dedup::BlockDevice* metadata_of(Disks& disks) {
  return disks[kMetadata].blocks() != 0 ? &disks[kMetadata] : nullptr;
}

}  // namespace crash
