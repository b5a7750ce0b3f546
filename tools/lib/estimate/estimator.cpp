// SPDX-License-Identifier: GPL-2.0-or-later
#include "estimate/estimator.hpp"

#include <dm-dedup/layout.h>
#include <dm-dedup/policy.h>
#include <xxhash.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstring>

namespace dedup {
namespace {

uint64_t pieces_of(uint64_t amount, uint64_t size) { return (amount + size - 1) / size; }

double percent_of(uint64_t part, uint64_t whole) {
  return whole != 0 ? 100 * static_cast<double>(part) / static_cast<double>(whole) : 0;
}

// Chi-square against evenly spread bytes: about 255 for ciphertext, up to a few times that for
// compressed data, and 10,000 or more for text and programs.
bool looks_random(const Block& block) {
  constexpr int kExpected = kBlockSize / 256;
  std::array<int, 256> counts{};
  for (const std::byte byte : block) ++counts[std::to_integer<size_t>(byte)];
  int squares = 0;
  for (const int count : counts) squares += (count - kExpected) * (count - kExpected);
  return squares / kExpected < 1500;
}

}  // namespace

DistinctCounter::DistinctCounter(uint64_t memory_bytes)
    : capacity_(memory_bytes / sizeof(uint64_t)) {
  hashes_.reserve(capacity_);
}

void DistinctCounter::drop_repeats() {
  std::ranges::sort(hashes_);
  hashes_.erase(std::unique(hashes_.begin(), hashes_.end()), hashes_.end());
}

void DistinctCounter::add(uint64_t hash) {
  if (hash > highest_) return;
  hashes_.push_back(hash);
  if (hashes_.size() < capacity_) return;
  drop_repeats();
  if (hashes_.size() <= capacity_ / 2) return;
  hashes_.resize(capacity_ / 2);
  highest_ = hashes_.back();
}

uint64_t DistinctCounter::count() {
  drop_repeats();
  const double sampled_share = static_cast<double>(highest_) / static_cast<double>(UINT64_MAX);
  return std::llround(static_cast<double>(hashes_.size()) / sampled_share);
}

double DistinctCounter::margin() const {
  return highest_ == UINT64_MAX ? 0 : 3 / std::sqrt(static_cast<double>(hashes_.size()));
}

double Estimate::saved_percent() const { return percent_of(duplicate_blocks(), data_blocks()); }

uint64_t Estimate::compression_saved_blocks() const {
  return std::llround(compression.after_sharing * static_cast<double>(distinct_blocks));
}

double Estimate::total_saved_percent() const {
  return percent_of(duplicate_blocks() + compression_saved_blocks(), data_blocks());
}

uint64_t Estimate::metadata_blocks() const {
  return map_pages + pieces_of(distinct_blocks, DD_GROUP_BLOCKS) * DD_TABLE_BLOCKS;
}

uint64_t Estimate::metadata_device_blocks() const {
  // One more stripe makes up for the backup superblock's place in a pool.
  const uint64_t for_map =
      DD_HEAD_BLOCKS + (pieces_of(map_pages, DD_POOL_BLOCKS) + 1) * DD_STRIPE_BLOCKS;
  return std::max<uint64_t>(for_map, dd_min_metadata_blocks(distinct_blocks));
}

uint64_t Estimate::room_needed(bool with_map) const {
  const double doubt = margin_points / 100 * static_cast<double>(data_blocks());
  return std::min<uint64_t>(distinct_blocks + std::llround(doubt), data_blocks()) +
         (with_map ? map_pages : 0);
}

// A byte for each stored block is 256 MiB a TiB, with which most old copies are found inline.
uint64_t Estimate::wanted_memory() const {
  return std::max(distinct_blocks, map_shape.memory_needed());
}

uint64_t Estimate::suggested_memory() const {
  return std::bit_ceil(std::max<uint64_t>(wanted_memory(), 64 << 20));
}

// A MiB more, since `auto` is rounded down.
uint64_t Estimate::auto_memory(uint64_t ram) const {
  return dd_auto_memory((distinct_blocks + (1 << 20)) * kBlockSize, ram);
}

void Estimator::count_map_pages() {
  for (unsigned level = 0; level < pages_end_.size() && estimate_.blocks >= pages_end_[level];
       ++level) {
    const unsigned shift = DD_MAP_SHIFT * (level + 1);
    pages_end_[level] = ((estimate_.blocks >> shift) + 1) << shift;
    ++estimate_.map_pages;
  }
}

void Estimator::add(const Block& block) {
  static constexpr Block kZeros{};
  if (std::memcmp(block.data(), kZeros.data(), kBlockSize) == 0) return add_zeros(1);
  count_map_pages();
  // A prime stride, so that it does not keep meeting the headers of a format's records.
  if (estimate_.data_blocks() % 13 == 0) {
    ++examined_;
    if (looks_random(block)) ++random_;
  }
  const uint64_t hash = XXH3_64bits(block.data(), block.size());
  distinct_.add(hash);
  if (forecast_) forecast_->add(estimate_.blocks, hash, block);
  shaper_.add(estimate_.blocks++, hash);
}

void Estimator::add_zeros(uint64_t blocks) {
  estimate_.blocks += blocks;
  estimate_.zero_blocks += blocks;
}

void Estimator::add_shared(uint64_t blocks) {
  estimate_.shared_blocks += blocks;
  shaper_.add_shared(estimate_.blocks, blocks);
  for (; blocks != 0; --blocks, ++estimate_.blocks) count_map_pages();
}

Estimate Estimator::finish() {
  estimate_.distinct_blocks = std::min(distinct_.count(), estimate_.data_blocks());
  estimate_.margin_points = distinct_.margin() * (100 - estimate_.saved_percent());
  estimate_.random_percent = percent_of(random_, examined_);
  estimate_.map_shape = shaper_.finish(estimate_.distinct_blocks);
  if (forecast_) estimate_.compression = forecast_->finish();
  return estimate_;
}

}  // namespace dedup
