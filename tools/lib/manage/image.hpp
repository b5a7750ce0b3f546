// SPDX-License-Identifier: GPL-2.0-or-later
// A raw image or a device whose content is to become a disk's.
#pragma once

#include "pool/pool.hpp"

namespace dedup::pool {

class RawImage {
 public:
  // Refuses one that is in use, is empty, or has a hypervisor's format.
  RawImage(const Pool& pool, const std::string& path);

  // The last may be filled up with zeros.
  uint64_t blocks() const { return (file_.bytes() + kBlockSize - 1) / kBlockSize; }
  // Writes all but its holes and zeros to the disk's empty range. Throws beyond the disk's quota.
  void copy_to(Pool& pool, const Record& disk) const;

 private:
  void read(uint64_t first, std::span<Block> buffer) const;
  Area next_data(uint64_t from) const;

  FileDevice file_;
};

}  // namespace dedup::pool
