// SPDX-License-Identifier: GPL-2.0-or-later
#include "estimate/summaries.hpp"

#include <dm-dedup/extents.h>
#include <dm-dedup/policy.h>
#include <dm-dedup/settings.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <utility>

namespace dedup {
namespace {

// As in kernel/base/summary.c. A shelf has a slot for each summary, which is all that a leaf of one
// extent needs. Others are allocated, behind a header.
constexpr uint64_t kShelfSlots = 64;
constexpr uint64_t kShelfBytes = 576;
constexpr uint64_t kBlobHeaderBytes = 16;

uint64_t divide_up(uint64_t amount, uint64_t by) { return (amount + by - 1) / by; }

// kmalloc has powers of two, and two sizes between them.
uint64_t blob_bytes(uint64_t content) {
  const uint64_t bytes = kBlobHeaderBytes + content;
  const uint64_t power = std::bit_ceil(bytes);
  return (power == 128 || power == 256) && bytes <= power / 4 * 3 ? power / 4 * 3 : power;
}

}  // namespace

uint64_t MapShape::summary_bytes() const {
  const uint64_t bytes = shelves * kShelfBytes + shared_pages * (kShelfBytes / kShelfSlots +
                                                                 blob_bytes(DD_COUNT_SLOTS / 8));
  // How the breaks are spread is not known, so they are taken to spoil as many leaves as they can.
  const uint64_t broken = std::min(leaves, breaks);
  if (broken == 0) return bytes;
  const uint64_t extents = std::min<uint64_t>(1 + divide_up(breaks, broken), DD_MAP_SLOTS);
  const uint64_t width = std::max<uint64_t>(
      divide_up(std::bit_width(stored_blocks) + DD_MAP_SHIFT, 8), sizeof(dd_extents));
  return bytes + broken * blob_bytes(sizeof(dd_extents) + extents * width);
}

uint64_t MapShape::memory_needed() const {
  // They have a share of their own, and may borrow up to seven eighths of the other caches.
  constexpr uint64_t kMebibyte = 1 << 20;
  const dd_memory_shares shares = dd_share_memory(kMebibyte);
  const uint64_t mebibytes = divide_up(summary_bytes(), shares.summaries + shares.caches / 8 * 7);
  return std::max<uint64_t>(mebibytes * kMebibyte, dd_settings[DD_SET_MEMORY].min);
}

void MapShaper::cover(uint64_t place, uint64_t blocks) {
  const auto newly_reached = [&](uint64_t span) {
    return divide_up(place + blocks, span) - std::max(place / span, divide_up(end_, span));
  };
  if (place != end_) {
    hole_edges_ += end_ % DD_MAP_SLOTS != 0 ? 1 : 0;
    hole_edges_ += place % DD_MAP_SLOTS != 0 ? 1 : 0;
  }
  shape_.leaves += newly_reached(DD_MAP_SLOTS);
  shape_.shelves += newly_reached(DD_MAP_SLOTS * kShelfSlots);
  end_ = place + blocks;
  mapped_ += blocks;
}

void MapShaper::add(uint64_t place, uint64_t hash) {
  cover(place, 1);
  const uint64_t previous = std::exchange(previous_, hash);
  // A few contents fill long stretches, and a sample would miss them or make too much of them.
  if (hash == previous) {
    ++shape_.breaks;
    return;
  }
  if (hash > highest_) return;
  const auto [entry, is_new] = samples_.try_emplace(hash, Content{previous});
  Content& content = entry->second;
  content.is_shared = !is_new;
  if (content.follows != previous) ++content.jumps;
  if (samples_.size() <= most_samples_) return;
  highest_ = samples_.rbegin()->first - 1;
  samples_.erase(highest_ + 1);
}

void MapShaper::add_shared(uint64_t place, uint64_t blocks) {
  if (blocks == 0) return;
  cover(place, blocks);
  shape_.breaks += 2;
  shape_.shared_pages += divide_up(blocks, DD_COUNT_SLOTS);
}

MapShape MapShaper::finish(uint64_t stored_blocks) const {
  uint64_t jumps = 0;
  uint64_t shared = 0;
  for (const auto& [hash, content] : samples_) {
    jumps += content.jumps;
    shared += content.is_shared ? 1 : 0;
  }
  const auto scaled = [&](uint64_t count) {
    return static_cast<uint64_t>(
        std::round(static_cast<double>(count) * static_cast<double>(UINT64_MAX) /
                   static_cast<double>(highest_)));
  };
  MapShape shape = shape_;
  shape.stored_blocks = stored_blocks;
  shape.breaks = std::min(shape.breaks + 2 * scaled(jumps), mapped_) + hole_edges_;
  shape.shared_pages =
      std::min(shape.shared_pages + scaled(jumps) + scaled(shared) / DD_COUNT_SLOTS,
               divide_up(stored_blocks, DD_COUNT_SLOTS));
  return shape;
}

}  // namespace dedup
