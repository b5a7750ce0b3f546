// SPDX-License-Identifier: GPL-2.0-or-later
#include "pack/census.hpp"

#include <algorithm>

namespace dedup::pass {
namespace {

constexpr uint64_t kStrideBlocks = 64 * kRegionBlocks;

void add_links(const Extent& extent, std::vector<Link>& links) {
  for (uint64_t done = 0; extent.physical && done < extent.blocks; done += links.back().blocks) {
    const LogicalBlock logical = extent.logical + done;
    const PhysicalBlock address = *extent.physical + done;
    links.push_back(
        {logical, address,
         std::min({extent.blocks - done, kRegionBlocks - logical.value() % kRegionBlocks,
                   DD_PACK_PLACES - address.value() % DD_PACK_PLACES})});
  }
}

}  // namespace

void MapWalker::walk(const std::function<void(std::span<const Link>)>& visit) const {
  std::vector<Link> links;
  volume_.for_each_leaf(volume_.whole(), [&](Span leaves) {
    for (LogicalBlock at = leaves.first, end; at < leaves.end(); at = end) {
      const uint64_t stride = at.value() / kStrideBlocks;
      end = std::min(LogicalBlock((stride + 1) * kStrideBlocks), leaves.end());
      if (is_narrow_ && !marks_[stride % marks_.size()]) continue;
      breathe_();
      links.clear();
      volume_.list_extents({at, end - at}, [&](const Extent& extent) { add_links(extent, links); });
      visit(links);
    }
  });
}

void MapWalker::mark(LogicalBlock block) {
  marks_[block.value() / kStrideBlocks % marks_.size()] = true;
}

void MapWalker::widen() {
  marks_.assign(marks_.size(), false);
  is_narrow_ = false;
}

Census::Census(uint64_t bytes) : capacity_(std::max<size_t>(bytes / sizeof(Source), 1)) {}

void Census::add(PhysicalBlock address) {
  // Growing by doubling would take twice the memory. Pages that stay untouched take none.
  sources_.reserve(capacity_ + kRegionBlocks);
  if (sources_.empty() || sources_.back().unit != unit_of(address))
    sources_.push_back({unit_of(address)});
}

void Census::compact() {
  std::ranges::sort(sources_, {}, &Source::unit);
  const auto are_one = [](const Source& a, const Source& b) { return a.unit == b.unit; };
  sources_.erase(std::unique(sources_.begin(), sources_.end(), are_one), sources_.end());
}

bool Census::is_full() {
  if (sources_.size() < capacity_) return false;
  compact();
  return sources_.size() * 4 >= capacity_ * 3;
}

void Census::take(MapWalker& walker, const std::function<Packing(uint64_t)>& goal_of) {
  compact();
  walker.widen();
  uint64_t region = UINT64_MAX;
  Packing goal = Packing::kNone;
  walker.walk([&](std::span<const Link> links) {
    for (const Link& link : links) {
      Source* source = find(link.address);
      if (source == nullptr) continue;
      const uint64_t number = link.logical.value() / kRegionBlocks;
      if (std::exchange(region, number) != number) goal = goal_of(number);
      const bool joins_in =
          dd_is_packed(link.address.value()) ? goal != Packing::kNone : takes_plain_blocks(goal);
      (joins_in ? source->seen : source->held) |=
          static_cast<uint32_t>(((1ULL << link.blocks) - 1) * place_bit(link.address));
      walker.mark(link.logical);
    }
  });
  walker.narrow();
}

Source* Census::find(PhysicalBlock address) {
  const auto found = std::ranges::lower_bound(sources_, unit_of(address), {}, &Source::unit);
  return found != sources_.end() && found->unit == unit_of(address) ? &*found : nullptr;
}

}  // namespace dedup::pass
