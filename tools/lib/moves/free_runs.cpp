// SPDX-License-Identifier: GPL-2.0-or-later
#include "moves/free_runs.hpp"

#include <algorithm>

namespace dedup::pass {

void FreeRuns::add(PhysicalSpan run) {
  while (run.blocks != 0) {
    const uint64_t part =
        std::min(run.blocks, DD_GROUP_BLOCKS - run.first.value() % DD_GROUP_BLOCKS);
    add_within_group({run.first, part});
    run = {run.first + part, run.blocks - part};
  }
}

void FreeRuns::add_within_group(PhysicalSpan run) {
  const uint64_t group = run.first.value() / DD_GROUP_BLOCKS;
  const PhysicalBlock last((group + 1) * DD_GROUP_BLOCKS - 1);
  bool has_grown = false;
  for (auto next = by_place_.upper_bound(std::min(run.end(), last)); next != by_place_.begin();) {
    const PhysicalSpan other{std::prev(next)->first, std::prev(next)->second};
    if (other.end() < run.first || other.first.value() / DD_GROUP_BLOCKS != group) break;
    const PhysicalBlock first = std::min(run.first, other.first);
    run = {first, std::max(run.end(), other.end()) - first};
    drop(other.first);
    has_grown = true;
  }
  if (has_grown || run.blocks >= DD_STEP_BLOCKS || by_place_.size() < kMostRuns) insert(run);
}

void FreeRuns::insert(PhysicalSpan run) {
  by_place_.emplace(run.first, run.blocks);
  by_length_.emplace(run.blocks, run.first);
}

void FreeRuns::take(PhysicalSpan run) {
  const uint64_t blocks = starting_at(run.first);
  drop(run.first);
  if (blocks > run.blocks) insert({run.end(), blocks - run.blocks});
}

void FreeRuns::drop(PhysicalBlock first) {
  by_length_.erase({starting_at(first), first});
  by_place_.erase(first);
}

std::optional<PhysicalSpan> FreeRuns::best_fit(uint64_t blocks, PhysicalSpan apart_from) const {
  for (auto at = by_length_.lower_bound({blocks, {}}); at != by_length_.end(); ++at) {
    const PhysicalSpan run{at->second, at->first};
    if (run.end() != apart_from.first && run.first != apart_from.end()) return run;
  }
  return std::nullopt;
}

uint64_t FreeRuns::starting_at(PhysicalBlock block) const {
  const auto found = by_place_.find(block);
  return found != by_place_.end() ? found->second : 0;
}

uint64_t FreeRuns::ending_at(PhysicalBlock block) const {
  const auto next = by_place_.lower_bound(block);
  if (next == by_place_.begin()) return 0;
  const auto& [first, blocks] = *std::prev(next);
  return first + blocks == block ? blocks : 0;
}

}  // namespace dedup::pass
