// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/footprint.hpp"

namespace dedup::files {
namespace {

// Visits runs of blocks in order.
using RunWalk = std::function<void(const SpanVisitor&)>;

void visit_within(const std::vector<Span>& runs, const MapWalk& walk, const ExtentVisitor& visit) {
  if (runs.empty()) return;
  auto first = runs.begin();
  walk({runs.front().start, runs.back().end}, [&](const Extent& extent) {
    const Span whole{extent.logical.value(), extent.logical.value() + extent.blocks};
    while (first != runs.end() && first->end <= whole.start) ++first;
    for (auto run = first; run != runs.end() && run->start < whole.end; ++run) {
      const Span common = intersection(*run, whole);
      Extent part = extent;
      part.logical = LogicalBlock(common.start);
      part.blocks = common.size();
      if (part.physical) part.physical = *part.physical + (common.start - whole.start);
      visit(part);
    }
  });
}

// A question costs as much as dozens of extents in its answer, so near runs share one.
void walk_runs(const RunWalk& runs, const MapWalk& walk, const ExtentVisitor& visit) {
  constexpr uint64_t kLongestGap = 64;
  constexpr size_t kMostRuns = 4096;
  std::vector<Span> batch;
  runs([&](Span run) {
    if (batch.size() == kMostRuns || (!batch.empty() && run.start > batch.back().end + kLongestGap))
      visit_within(std::exchange(batch, {}), walk, visit);
    batch.push_back(run);
  });
  visit_within(batch, walk, visit);
}

uint64_t blocks_in(const RunWalk& runs) {
  uint64_t blocks = 0;
  runs([&](Span run) { blocks += run.size(); });
  return blocks;
}

}  // namespace

void Figures::operator+=(const Figures& other) {
  const auto add = [](std::optional<uint64_t>& sum, std::optional<uint64_t> more) {
    sum = sum && more ? std::optional(*sum + *more) : std::nullopt;
  };
  mapped += other.mapped;
  add(stored, other.stored);
  add(freed, other.freed);
}

void Footprint::hold(Span bytes) {
  if (bytes.empty()) return;
  held_.add({bytes.start / kBlockSize, (bytes.end + kBlockSize - 1) / kBlockSize});
}

Figures Footprint::measure(const MapWalk& walk) {
  const RunWalk held = [&](const SpanVisitor& visit) {
    const Levels next = held_.runs();
    while (const std::optional<Level> run = next()) visit(run->span);
  };
  const RunWalk released = [&](const SpanVisitor& visit) {
    for_each_overlap(held_.runs(), released_.runs(kBlockSize),
                     [&](Span run, int64_t, int64_t) { visit(run); });
  };

  uint64_t mapped = 0;
  std::optional<RangeSpace> space = measure_range([&](const ExtentVisitor& visit) {
    mapped = 0;
    walk_runs(held, walk, [&](const Extent& extent) {
      mapped += extent.blocks;
      visit(extent);
    });
  });
  if (!space) return {mapped, std::nullopt, std::nullopt};
  const uint64_t stored = space->exclusive + space->shared;
  if (blocks_in(released) != blocks_in(held)) {
    space = measure_range([&](const ExtentVisitor& visit) { walk_runs(released, walk, visit); });
  }
  return {mapped, stored, space ? std::optional(space->exclusive) : std::nullopt};
}

}  // namespace dedup::files
