// SPDX-License-Identifier: GPL-2.0-or-later
// Requests of one size, with the duplicates of a DEDISbench distribution.
#pragma once

#include "workload.hpp"

namespace dedup::bench {

enum class Pattern {
  kSequential,
  kUniform,
  kHotspot,  // nine writes in ten go to the first tenth of a stream's space
};

struct GenerateOptions {
  std::string distribution;  // if empty, all content is unique
  Pattern pattern = Pattern::kSequential;
  uint64_t span_blocks = 0;
  uint64_t request_blocks = 1;
  uint64_t requests = 0;
  // They take turns, each in its own equal part of the span.
  uint64_t streams = 1;
  // A read repeats one of its stream's earlier writes.
  uint64_t read_percent = 0;
  // Requests a second, evenly spaced; 0 is flat out.
  double rate = 0;
  uint64_t seed = 1;
};

Workload generated_workload(const GenerateOptions& options);

}  // namespace dedup::bench
