// SPDX-License-Identifier: GPL-2.0-or-later
#include <algorithm>

#include "base/error.hpp"
#include "dice.hpp"
#include "packed.hpp"

namespace dedup::bench {
namespace {

constexpr double kMostOverlap = 0.4;
// Of the time for which a machine runs.
constexpr double kLatestStart = 0.25;

struct Step {
  double time;
  uint64_t block;
  uint32_t blocks;
  // Empty for a read.
  std::vector<Content> contents;
};

// The steps that write those blocks, with times from 0 to 1.
std::vector<Step> middle_of(const Workload& workload, uint64_t blocks) {
  const uint64_t total = shape_of(workload).blocks_written;
  if (total < blocks) throw Error(workload.name + " writes less than one machine should");
  std::vector<Step> steps;
  Image image;
  uint64_t written = 0;
  for (const Request& request : workload.measured.requests) {
    if (written >= (total + blocks) / 2) break;
    written += request.write ? request.blocks : 0;
    if (written <= (total - blocks) / 2 || request.is_flush()) continue;
    Step step{static_cast<double>(request.time_ns), request.block, request.blocks, {}};
    if (request.write) {
      std::ranges::copy(workload.measured.contents(request), std::back_inserter(step.contents));
      image.write(step.block, step.contents);
    }
    bool known = true;
    for (uint64_t i = 0; i < step.blocks; ++i) known &= image.at(step.block + i) != kUnwritten;
    if (known) steps.push_back(std::move(step));
  }
  const double first = steps.front().time;
  const double length = std::max(steps.back().time - first, 1.0);
  for (Step& step : steps) step.time = (step.time - first) / length;
  return steps;
}

// Content is kept or renamed with the write that first has it, so runs of duplicates stay whole.
void add_machine(const std::vector<Step>& steps, uint64_t first_block, Dice& dice,
                 std::vector<Step>& all) {
  const double overlap = dice.fraction() * kMostOverlap;
  const double start = dice.fraction() * kLatestStart;
  Content next = dice.first_content();
  std::unordered_map<Content, Content> names{{0, 0}};
  for (Step step : steps) {
    const bool keeps = dice.chance(overlap);
    for (Content& content : step.contents) {
      content = names.try_emplace(content, keeps ? content : next++).first->second;
    }
    step.time += start;
    step.block += first_block;
    all.push_back(std::move(step));
  }
}

}  // namespace

Workload mix_machines(std::span<const Template> templates, MixOptions options) {
  Dice dice(1);
  std::vector<Step> all;
  uint64_t slice = 0;
  for (const auto& [workload, machines] : templates) {
    if (workload->end() > options.slice_blocks) throw Error(workload->name + " exceeds a slice");
    const std::vector<Step> steps = middle_of(*workload, options.blocks_each);
    for (unsigned i = 0; i < machines; ++i) {
      add_machine(steps, slice++ * options.slice_blocks, dice, all);
    }
  }
  std::ranges::stable_sort(all, {}, &Step::time);
  Workload mixed{.name = "mix"};
  for (const Step& step : all) {
    if (step.contents.empty()) {
      mixed.measured.add_read(0, step.block, step.blocks);
    } else {
      mixed.measured.add_write(0, step.block, step.contents);
    }
  }
  return mixed;
}

}  // namespace dedup::bench
