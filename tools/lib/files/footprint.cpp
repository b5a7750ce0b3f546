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

RunWalk whole_units_of(Coverage& coverage, uint64_t unit) {
  return [&coverage, unit](const SpanVisitor& visit) {
    const Levels next = coverage.runs(unit);
    while (const std::optional<Level> run = next()) visit(run->span);
  };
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

Leftovers::Leftovers(Coverage& free_bytes, const MapWalk& walk) {
  uint64_t unshared = 0;
  bool is_known = true;
  walk_runs(whole_units_of(free_bytes, kBlockSize), walk, [&](const Extent& extent) {
    if (!extent.physical) return;
    if (extent.references == 0) {
      is_known = false;
    } else if (extent.references == 1 && !extent.is_packed()) {
      unshared += extent.blocks;
    } else {
      shared_.add(
          {extent.logical.value(), extent.physical->value(), extent.blocks, extent.references});
    }
  });
  const std::optional<RangeSpace> space =
      measure_range([&](const ExtentVisitor& visit) { for_each_shared(visit); });
  if (is_known && space) freed_ = unshared + space->exclusive;
}

void Leftovers::for_each_shared(const ExtentVisitor& visit) {
  Sorted<Shared>::Reader reader = shared_.read();
  while (const std::optional<Shared> each = reader.next()) {
    visit({LogicalBlock(each->logical), PhysicalBlock(each->physical), each->blocks,
           each->references});
  }
}

// A device that is held has its filesystem's free space too, which must not count twice.
void Footprint::visit_unheld(const std::vector<Leftovers*>& leftovers, const ExtentVisitor& visit) {
  for (Leftovers* each : leftovers) {
    const Levels next = held_.runs();
    std::optional<Level> run = next();
    each->for_each_shared([&](const Extent& extent) {
      while (run && run->span.end <= extent.logical.value()) run = next();
      if (!run || run->span.start >= extent.logical.value() + extent.blocks) visit(extent);
    });
  }
}

void Footprint::hold(Span bytes) {
  if (bytes.empty()) return;
  held_.add({bytes.start / kBlockSize, (bytes.end + kBlockSize - 1) / kBlockSize});
}

Figures Footprint::measure(const MapWalk& walk, const std::vector<Leftovers*>& leftovers) {
  const RunWalk held = whole_units_of(held_, 1);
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
  const bool is_all_released = blocks_in(released) == blocks_in(held);
  if (is_all_released && space->shared == 0) return {mapped, stored, space->exclusive};

  const std::optional<RangeSpace> trimmed =
      measure_range([&](const ExtentVisitor& visit) { visit_unheld(leftovers, visit); });
  if (!trimmed) return {mapped, stored, std::nullopt};
  if (!is_all_released || trimmed->shared != 0) {
    space = measure_range([&](const ExtentVisitor& visit) {
      walk_runs(released, walk, visit);
      visit_unheld(leftovers, visit);
    });
    if (!space) return {mapped, stored, std::nullopt};
    space->exclusive -= std::min(space->exclusive, trimmed->exclusive);
  }
  return {mapped, stored, space->exclusive};
}

}  // namespace dedup::files
