// SPDX-License-Identifier: GPL-2.0-or-later
// Shows the copy of one disk at the place that the disk has in its pool.
#pragma once

#include "base/error.hpp"
#include "pool/table.hpp"

namespace dedup::pool {

// Without a place, it shows the copy as it is. It can only be read.
class Shifted final : public BlockDevice {
 public:
  Shifted(const BlockDevice& copy, std::optional<Area> place)
      : copy_(copy), place_(place.value_or(Area{0, copy.blocks()})) {}

  std::string name() const override { return copy_.name(); }
  uint64_t blocks() const override { return place_.end(); }
  void read(PhysicalBlock first, std::span<std::byte> buffer) const override {
    if (first.value() < place_.first || first.value() + buffer.size() / kBlockSize > place_.end())
      throw Error(name() + ": It is no copy of those blocks");
    copy_.read(PhysicalBlock(first.value() - place_.first), buffer);
  }
  void write(PhysicalBlock, std::span<const std::byte>) override { flush(); }
  void flush() override { throw std::logic_error("A copy is only read"); }

 private:
  const BlockDevice& copy_;
  Area place_;
};

}  // namespace dedup::pool
