// SPDX-License-Identifier: GPL-2.0-or-later
#include "estimate/compressibility.hpp"

#include <dm-dedup/pack.h>
#include <xxhash.h>
#include <zstd.h>

#include <algorithm>
#include <memory>
#include <numeric>

#include "base/error.hpp"

namespace dedup {
namespace {

size_t compressed_bytes(std::span<const Block> blocks) {
  thread_local const std::unique_ptr<ZSTD_CCtx, size_t (*)(ZSTD_CCtx*)> context(ZSTD_createCCtx(),
                                                                                ZSTD_freeCCtx);
  if (!context) throw std::bad_alloc();
  std::vector<std::byte> frame(ZSTD_compressBound(blocks.size_bytes()));
  const size_t bytes = ZSTD_compressCCtx(context.get(), frame.data(), frame.size(), blocks.data(),
                                         blocks.size_bytes(), DD_PACK_LEVEL);
  if (ZSTD_isError(bytes) != 0) throw Error(std::string("zstd fails: ") + ZSTD_getErrorName(bytes));
  return bytes;
}

}  // namespace

unsigned blocks_after_packing(std::span<const Block> neighbours) {
  const auto places = static_cast<unsigned>(neighbours.size());
  if (places <= DD_PACK_MIN_LENGTH) return places;
  const unsigned length = dd_pack_length_for(places, compressed_bytes(neighbours));
  return length <= dd_pack_longest(places, true) ? length : places;
}

void PackSampler::add(uint64_t place, uint64_t key, const Block& block) {
  if (neighbours_.size() == DD_PACK_PLACES || place / DD_MAP_SLOTS != region_) close_pack();
  region_ = place / DD_MAP_SLOTS;
  neighbours_.push_back(block);
  if ((savings_.size() < kSamples || key < savings_.rbegin()->first) && !savings_.contains(key)) {
    new_keys_.emplace(key, neighbours_.size() - 1);
  }
}

void PackSampler::close_pack() {
  if (!new_keys_.empty()) {
    const unsigned length = blocks_after_packing(neighbours_);
    std::vector<double> weights(neighbours_.size(), 1);
    for (size_t i = 0; apportions_ && length < weights.size() && i < weights.size(); ++i) {
      weights[i] = static_cast<double>(compressed_bytes({&neighbours_[i], 1}));
    }
    const double total = std::reduce(weights.begin(), weights.end());
    for (const auto& [key, i] : new_keys_) savings_.emplace(key, 1 - length * weights[i] / total);
    while (savings_.size() > kSamples) savings_.erase(std::prev(savings_.end()));
  }
  neighbours_.clear();
  new_keys_.clear();
}

double PackSampler::finish() {
  close_pack();
  double sum = 0;
  for (const auto& [key, saving] : savings_) sum += saving;
  return savings_.empty() ? 0 : std::max(sum, 0.0) / static_cast<double>(savings_.size());
}

void PackForecast::add(uint64_t place, uint64_t hash, const Block& block) {
  all_.add(place, XXH3_64bits(&place, sizeof(place)), block);
  // No tag is 0, which is an empty slot.
  const auto tag = static_cast<uint16_t>(hash % UINT16_MAX + 1);
  uint16_t& seen = seen_[(hash >> 16) % seen_.size()];
  if (seen == tag) return;
  seen = tag;
  // Up to here it has forgotten 3% at most.
  if (++taken_ > seen_.size() / 16) distinct_.apportion();
  distinct_.add(place, hash, block);
}

}  // namespace dedup
