// SPDX-License-Identifier: GPL-2.0-or-later
// What the first MiB of a device or a volume says about its content.
#pragma once

#include <functional>
#include <set>
#include <span>
#include <string>

#include "base/blocks.hpp"
#include "sys/device.hpp"

namespace dedup::adopt {

struct Content {
  std::string type;            // as libblkid calls it, or empty if it has no signature
  uint64_t least_bytes = 0;    // that it reaches
  bool size_is_known = false;  // and it reaches no further
  bool is_array_member = false;
  bool needs_recovery = false;       // its journal may hold a larger size
  std::set<uint32_t> magic_sectors;  // without these, nothing recognises it

  // Throws if `bytes`, which was given as --data-size, would cut it short.
  void check_within(uint64_t bytes, const std::string& device) const;
};

// `head` is the first MiB of something that has `blocks` in all.
Content examine_head(std::span<const Block> head, uint64_t blocks, unsigned sector_size);

// XFS brings its other superblocks up to date as soon as it has grown, and the first only later.
// These look beyond the head, and take the larger size.
using BlockReader = std::function<void(uint64_t first, std::span<Block> into)>;
Content examine_latest(uint64_t blocks, unsigned sector_size, const BlockReader& read);
Content examine_latest(const BlockDevice& device, unsigned sector_size);
// Whether they would find more than `content`, which was made of `head`.
bool has_outgrown(const Content& content, std::span<const Block> head, const BlockDevice& device);

inline uint64_t blocks_holding(uint64_t bytes) {
  return bytes / kBlockSize + (bytes % kBlockSize != 0 ? 1 : 0);
}

// A size as --data-size takes it, and exact: "96M", "100K" or "512".
std::string size_argument(uint64_t bytes);

}  // namespace dedup::adopt
