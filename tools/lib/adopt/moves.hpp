// SPDX-License-Identifier: GPL-2.0-or-later
// Runs of blocks that go from one place on a device to another.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <vector>

#include "disk/pack_reader.hpp"
#include "sys/device.hpp"

namespace dedup::adopt {

struct Move {
  uint64_t source = 0;  // as in a map entry: a plain or a packed block, or 0 for zeros
  uint64_t target = 0;
  uint64_t length = 0;

  Move part(uint64_t offset, uint64_t blocks) const {
    return {source != 0 ? source + offset : 0, target + offset, blocks};
  }
  bool operator==(const Move&) const = default;
};

// Joins it to the last if it continues that.
void append_move(std::vector<Move>& moves, const Move& move);

// Moves whose sources do not overlap. Here a source of 0 is the device's first block.
class MoveSet {
 public:
  struct Fate {
    uint64_t length;
    std::optional<uint64_t> target;  // none if they stay
  };

  void add(const Move& move);
  size_t size() const { return by_source_.size(); }
  uint64_t blocks() const { return blocks_; }
  std::vector<Move> by_target() const;

  // Of as many blocks from `source` on as fare alike, up to `most`.
  Fate fate(uint64_t source, uint64_t most) const;
  uint64_t new_place(uint64_t source) const { return fate(source, 1).target.value_or(source); }
  // The same runs, with each source where it is after these moves.
  std::vector<Move> follow(const std::vector<Move>& runs) const;

 private:
  std::map<uint64_t, Move> by_source_;
  uint64_t blocks_ = 0;
};

// Makes blocks read as zeros, as of the next flush.
using Zeroer = std::function<void(PhysicalBlock first, uint64_t length)>;

// Gathers neighbouring targets into long writes. Until the next finish(), no target may be a
// source.
class Copier {
 public:
  // Is shown each write first, and may change it.
  using Patch = std::function<void(uint64_t first, std::span<Block> blocks)>;

  explicit Copier(BlockDevice& device, Zeroer zeroer = {}, Patch patch = {});

  void copy(const Move& move);
  void put(uint64_t target, const Block& block) { room(target, 1).front() = block; }
  // Writes what is left, and does not flush.
  void finish();

 private:
  static constexpr uint64_t kRequestBlocks = 256;

  std::span<Block> room(uint64_t target, uint64_t most);
  void fetch(uint64_t source, std::span<Block> blocks);
  void write_out();

  Block last_{};  // a block that is shared very often would otherwise be read as often
  uint64_t last_source_ = 0;
  BlockDevice& device_;
  Zeroer zeroer_;
  Patch patch_;
  PackReader packs_;
  std::vector<Block> buffer_;
  uint64_t first_ = 0;
  uint64_t filled_ = 0;
};

}  // namespace dedup::adopt
