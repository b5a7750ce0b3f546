// SPDX-License-Identifier: GPL-2.0-or-later
#include "generate.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "base/text.hpp"
#include "dice.hpp"
#include "input/distribution.hpp"

namespace dedup::bench {
namespace {

void check_options(const GenerateOptions& options) {
  if (options.request_blocks == 0 || options.request_blocks > kLargestRequestBlocks) {
    throw UsageError("--request must be from 4K to 1M");
  }
  if (options.span_blocks / options.streams < options.request_blocks) {
    throw UsageError(fmt::format("{} is too small for {} streams with requests of {}",
                                 blocks_text(options.span_blocks), options.streams,
                                 blocks_text(options.request_blocks)));
  }
  if (options.requests > kMostBlocksWritten / options.request_blocks) {
    throw UsageError(fmt::format("A run moves at most {}: ask for fewer --requests",
                                 blocks_text(kMostBlocksWritten)));
  }
}

// The addresses and times, with no content yet.
std::vector<Request> plan_requests(const GenerateOptions& options, Dice& dice) {
  const uint64_t slots = options.span_blocks / options.streams / options.request_blocks;
  std::vector<std::vector<uint64_t>> written(options.streams);
  std::vector<Request> plan;
  for (uint64_t i = 0; i < options.requests; ++i) {
    const uint64_t stream = i % options.streams;
    std::vector<uint64_t>& earlier = written[stream];
    const bool write = earlier.empty() || dice.below(100) >= options.read_percent;
    uint64_t slot = earlier.size() % slots;
    if (!write) {
      slot = earlier[dice.below(earlier.size())];
    } else if (options.pattern != Pattern::kSequential) {
      const uint64_t hot = options.pattern == Pattern::kHotspot ? slots / 10 : 0;
      slot = hot != 0 && dice.chance(0.9) ? dice.below(hot) : hot + dice.below(slots - hot);
    }
    if (write) earlier.push_back(slot);
    plan.push_back({options.rate > 0 ? static_cast<uint64_t>(i * 1e9 / options.rate) : 0,
                    (stream * slots + slot) * options.request_blocks, 0,
                    static_cast<uint32_t>(options.request_blocks), write});
  }
  return plan;
}

}  // namespace

Workload generated_workload(const GenerateOptions& options) {
  check_options(options);
  Dice dice(options.seed);
  const Content first = dice.first_content();
  const std::vector<Request> plan = plan_requests(options, dice);
  const uint64_t blocks = std::ranges::count(plan, true, &Request::write) * options.request_blocks;
  const bool unique = options.distribution.empty();
  std::vector<Content> contents = unique ? std::vector<Content>(blocks)
                                         : input::sample_distribution(options.distribution, blocks);
  for (uint64_t i = 0; i < blocks; ++i) contents[i] = first + (unique ? i : contents[i]);

  Workload workload{.name = unique ? "unique data" : "distribution " + options.distribution,
                    .timed = options.rate > 0};
  std::span<const Content> rest(contents);
  for (const Request& request : plan) {
    if (request.write) {
      workload.measured.add_write(request.time_ns, request.block, rest.first(request.blocks));
      rest = rest.subspan(request.blocks);
    } else {
      workload.measured.add_read(request.time_ns, request.block, request.blocks);
    }
  }
  return workload;
}

}  // namespace dedup::bench
