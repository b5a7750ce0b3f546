// SPDX-License-Identifier: GPL-2.0-or-later
// Reads packs, by other code than the module's but for the checksums.
#pragma once

#include <dm-dedup/pack.h>

#include <vector>

#include "sys/device.hpp"

namespace dedup {

// The last block of the device that a plain or a packed block is stored in.
inline PhysicalBlock last_block_of(uint64_t address) {
  return PhysicalBlock(dd_is_packed(address) ? dd_pack_head(address) + dd_pack_length(address) - 1
                                             : address);
}

// Keeps the last pack that it has read. Addresses must have passed dd_packed_address_fault().
class PackReader {
 public:
  explicit PackReader(const BlockDevice& device) : device_(&device) {}

  // Reads, checks and decompresses the pack of that address. False if it has that one already.
  bool load(uint64_t address);
  // Loads it, and throws unless the pack is sound and has that place.
  const Block& read(uint64_t address);

  uint64_t pack() const { return pack_; }
  bool is_readable() const { return is_readable_; }
  // Null, or a sentence. A pack with a fault has no places.
  const char* fault() const { return fault_; }
  unsigned places() const { return places_; }
  // Null for a place that it lacks.
  const Block* content(unsigned place) const {
    return place < places_ ? &content_[place] : nullptr;
  }
  // Of a place that it has, by the hash that the volume had when the pack was made.
  uint64_t fingerprint(unsigned place) const { return dd_pack_fingerprint(image_.data(), place); }

 private:
  const char* decompress();

  const BlockDevice* device_;
  uint64_t pack_ = 0;
  bool is_readable_ = false;
  const char* fault_ = nullptr;
  unsigned places_ = 0;
  std::vector<Block> image_;
  std::vector<Block> content_;
};

}  // namespace dedup
