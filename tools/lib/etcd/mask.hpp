// SPDX-License-Identifier: GPL-2.0-or-later
// Sets of blocks of the shared device, a chunk of 1 MiB at a time.
#pragma once

#include <dm-dedup/protocol.h>

#include <bitset>
#include <map>
#include <vector>

#include "base/blocks.hpp"

namespace dedup::cluster {

inline constexpr uint64_t kChunkBlocks = DD_CHUNK_BLOCKS;
inline constexpr uint64_t kGroupBlocks = DD_GROUP_BLOCKS;
inline constexpr uint64_t kGroupChunks = kGroupBlocks / kChunkBlocks;

using Mask = std::bitset<kChunkBlocks>;

inline uint64_t chunk_of(PhysicalBlock block) { return block.value() / kChunkBlocks; }
inline uint64_t group_of(PhysicalBlock block) { return block.value() / kGroupBlocks; }
inline size_t bit_of(PhysicalBlock block) { return block.value() % kChunkBlocks; }

class BlockSet {
 public:
  void add(PhysicalBlock block) { chunks_[chunk_of(block)].set(bit_of(block)); }
  void add(uint64_t chunk, const Mask& mask) {
    if (mask.any()) chunks_[chunk] |= mask;
  }
  void add(const BlockSet& other) {
    for (const auto& [chunk, mask] : other) add(chunk, mask);
  }

  Mask in(uint64_t chunk) const {
    const auto found = chunks_.find(chunk);
    return found != chunks_.end() ? found->second : Mask();
  }
  bool contains(PhysicalBlock block) const { return in(chunk_of(block)).test(bit_of(block)); }
  bool empty() const { return chunks_.empty(); }
  size_t chunks() const { return chunks_.size(); }
  uint64_t blocks() const {
    uint64_t count = 0;
    for (const auto& [chunk, mask] : chunks_) count += mask.count();
    return count;
  }

  // In parts of at most so many chunks.
  std::vector<BlockSet> split(size_t most) const {
    std::vector<BlockSet> parts;
    for (const auto& [chunk, mask] : chunks_) {
      if (parts.empty() || parts.back().chunks() == most) parts.emplace_back();
      parts.back().add(chunk, mask);
    }
    return parts;
  }

  // Pairs of a chunk and its mask, which is never empty.
  std::map<uint64_t, Mask>::const_iterator begin() const { return chunks_.begin(); }
  std::map<uint64_t, Mask>::const_iterator end() const { return chunks_.end(); }

 private:
  std::map<uint64_t, Mask> chunks_;
};

}  // namespace dedup::cluster
