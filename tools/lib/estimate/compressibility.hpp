// SPDX-License-Identifier: GPL-2.0-or-later
// Predicts what packs would save, by compressing samples as the module does.
#pragma once

#include <map>
#include <span>
#include <vector>

#include "base/blocks.hpp"

namespace dedup {

// How many blocks up to DD_PACK_PLACES neighbours take: those of their pack, or their own if
// `optimize --all` would make none.
unsigned blocks_after_packing(std::span<const Block> neighbours);

// Cuts a series of blocks into packs, and compresses those that have a block of its sample. The
// sample is the blocks with the lowest keys, and a key that comes again counts once.
class PackSampler {
 public:
  // Places only rise. Keys must be evenly spread.
  void add(uint64_t place, uint64_t key, const Block& block);
  // From now on a block bears its own part of its pack, by how it compresses alone, and not the
  // mean. That takes twice as long, but keeps wrong neighbours from changing the result.
  void apportion() { apportions_ = true; }
  // The share of the blocks that `optimize --all` would save, from 0 to 1.
  double finish();

 private:
  // Three standard deviations are 3.3 points at worst, when half of the data is random.
  static constexpr size_t kSamples = 2048;

  void close_pack();

  std::vector<Block> neighbours_;
  std::map<uint64_t, size_t> new_keys_;  // which of them enter the sample
  bool apportions_ = false;
  uint64_t region_ = 0;
  std::map<uint64_t, double> savings_;  // by key
};

// Follows blocks as if they were written in order.
class PackForecast {
 public:
  struct Shares {
    double alone = 0;          // of all the data, if nothing were shared
    double after_sharing = 0;  // of the distinct data
  };

  explicit PackForecast(uint64_t memory_bytes) : seen_(memory_bytes / sizeof(uint16_t)) {}

  // For each block that is not zeros. `hash` is of its content.
  void add(uint64_t place, uint64_t hash, const Block& block);
  Shares finish() { return {all_.finish(), distinct_.finish()}; }

 private:
  PackSampler all_;
  PackSampler distinct_;
  // Keeps duplicates out of the packs. One that it forgets is a wrong neighbour, but has no weight.
  std::vector<uint16_t> seen_;
  uint64_t taken_ = 0;
};

}  // namespace dedup
