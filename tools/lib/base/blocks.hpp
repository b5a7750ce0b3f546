// SPDX-License-Identifier: GPL-2.0-or-later
// Block numbers that cannot be mixed up, and a block's bytes.
#pragma once

#include <dm-dedup/format.h>

#include <array>
#include <compare>
#include <cstddef>
#include <cstdint>

namespace dedup {

inline constexpr uint64_t kBlockSize = DD_BLOCK_SIZE;

template <typename Tag>
class BlockNumber {
 public:
  constexpr BlockNumber() = default;
  constexpr explicit BlockNumber(uint64_t value) : value_(value) {}

  constexpr uint64_t value() const { return value_; }
  constexpr uint64_t byte_offset() const { return value_ * kBlockSize; }

  constexpr BlockNumber operator+(uint64_t blocks) const { return BlockNumber(value_ + blocks); }
  constexpr uint64_t operator-(BlockNumber other) const { return value_ - other.value_; }
  constexpr bool operator==(const BlockNumber&) const = default;
  constexpr std::strong_ordering operator<=>(const BlockNumber& other) const {
    return value_ <=> other.value_;
  }

 private:
  uint64_t value_ = 0;
};

// Counted from the start of the volume, and of a device below it.
using LogicalBlock = BlockNumber<struct LogicalTag>;
using PhysicalBlock = BlockNumber<struct PhysicalTag>;

// Aligned for direct I/O and for the format's structures. `Block block{}` is all zeros.
struct alignas(kBlockSize) Block : std::array<std::byte, kBlockSize> {};

}  // namespace dedup
