// SPDX-License-Identifier: GPL-2.0-or-later
#include "estimate/compressibility.hpp"

#include <dm-dedup/pack.h>
#include <xxhash.h>
#include <zstd.h>

#include <memory>

#include "base/error.hpp"

namespace dedup {

unsigned blocks_after_packing(std::span<const Block> neighbours) {
  const auto places = static_cast<unsigned>(neighbours.size());
  if (places <= DD_PACK_MIN_LENGTH) return places;
  thread_local const std::unique_ptr<ZSTD_CCtx, size_t (*)(ZSTD_CCtx*)> context(ZSTD_createCCtx(),
                                                                                ZSTD_freeCCtx);
  if (!context) throw std::bad_alloc();
  std::vector<std::byte> frame(ZSTD_compressBound(neighbours.size_bytes()));
  const size_t bytes = ZSTD_compressCCtx(context.get(), frame.data(), frame.size(),
                                         neighbours.data(), neighbours.size_bytes(), DD_PACK_LEVEL);
  if (ZSTD_isError(bytes) != 0) throw Error(std::string("zstd fails: ") + ZSTD_getErrorName(bytes));
  const unsigned length = dd_pack_length_for(places, bytes);
  return length <= dd_pack_longest(places, true) ? length : places;
}

void PackSampler::add(uint64_t place, uint64_t key, const Block& block) {
  if (neighbours_.size() == DD_PACK_PLACES || place / DD_MAP_SLOTS != region_) close_pack();
  region_ = place / DD_MAP_SLOTS;
  neighbours_.push_back(block);
  if ((savings_.size() < kSamples || key < savings_.rbegin()->first) && !savings_.contains(key)) {
    new_keys_.push_back(key);
  }
}

void PackSampler::close_pack() {
  if (!new_keys_.empty()) {
    const double saving =
        1 - blocks_after_packing(neighbours_) / static_cast<double>(neighbours_.size());
    for (const uint64_t key : new_keys_) savings_.emplace(key, saving);
    while (savings_.size() > kSamples) savings_.erase(std::prev(savings_.end()));
  }
  neighbours_.clear();
  new_keys_.clear();
}

double PackSampler::finish() {
  close_pack();
  double sum = 0;
  for (const auto& [key, saving] : savings_) sum += saving;
  return savings_.empty() ? 0 : sum / static_cast<double>(savings_.size());
}

void PackForecast::add(uint64_t place, uint64_t hash, const Block& block) {
  all_.add(place, XXH3_64bits(&place, sizeof(place)), block);
  // No tag is 0, which is an empty slot.
  const auto tag = static_cast<uint16_t>(hash % UINT16_MAX + 1);
  uint16_t& seen = seen_[(hash >> 16) % seen_.size()];
  if (seen == tag) return;
  seen = tag;
  distinct_.add(place, hash, block);
}

}  // namespace dedup
