// SPDX-License-Identifier: GPL-2.0-or-later
// Predicts what a volume would make of a series of blocks.
#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <vector>

#include "base/blocks.hpp"
#include "estimate/compressibility.hpp"
#include "estimate/summaries.hpp"

namespace dedup {

// Counts distinct hashes: exactly while they fit, and then from the smallest that it has seen. The
// sample is chosen by content, so a block's copies are all in it or all out, wherever they lie.
class DistinctCounter {
 public:
  explicit DistinctCounter(uint64_t memory_bytes);

  void add(uint64_t hash);
  uint64_t count();
  // Three standard deviations of count(), as a share of it. 0 if it is exact.
  double margin() const;

 private:
  void drop_repeats();

  size_t capacity_;
  uint64_t highest_ = UINT64_MAX;
  std::vector<uint64_t> hashes_;
};

struct Estimate {
  uint64_t blocks = 0;
  uint64_t zero_blocks = 0;
  uint64_t shared_blocks = 0;    // further references to what the source holds once
  uint64_t distinct_blocks = 0;  // of the others
  uint64_t map_pages = 0;
  double margin_points = 0;   // of saved_percent(); 0 unless sampled
  double random_percent = 0;  // of the data that looks encrypted or compressed
  MapShape map_shape{};
  PackForecast::Shares compression{};

  uint64_t data_blocks() const { return blocks - zero_blocks - shared_blocks; }
  uint64_t duplicate_blocks() const { return data_blocks() - distinct_blocks; }
  double saved_percent() const;
  // What packs would save besides, and what both would together.
  uint64_t compression_saved_blocks() const;
  double total_saved_percent() const;
  uint64_t metadata_blocks() const;
  // The smallest metadata device that holds it.
  uint64_t metadata_device_blocks() const;
  // What it takes of a volume's room for data, at most.
  uint64_t room_needed(bool with_map) const;
  // With which a read costs one request, and most old copies are found inline.
  uint64_t wanted_memory() const;
  uint64_t suggested_memory() const;
  // What `memory auto` is on a device that just holds it.
  uint64_t auto_memory(uint64_t ram) const;
};

class Estimator {
 public:
  static constexpr uint64_t kLeastMemory = 256 << 10;
  static constexpr uint64_t kDefaultMemory = 32 << 20;

  explicit Estimator(uint64_t memory_bytes = kDefaultMemory)
      : distinct_(memory_bytes), shaper_(std::min<uint64_t>(memory_bytes / 256, 1 << 14)) {}

  // Before the first block. It takes an eighth of `memory_bytes` more.
  void predict_compression(uint64_t memory_bytes) { forecast_.emplace(memory_bytes / 8); }

  void add(const Block& block);
  void add_zeros(uint64_t blocks);
  void add_shared(uint64_t blocks);
  Estimate finish();

 private:
  void count_map_pages();

  Estimate estimate_;
  DistinctCounter distinct_;
  MapShaper shaper_;
  std::optional<PackForecast> forecast_;
  std::array<uint64_t, DD_MAP_ROOT_LEVEL> pages_end_{};  // where each level's last page ends
  uint64_t examined_ = 0;
  uint64_t random_ = 0;
};

}  // namespace dedup
