// SPDX-License-Identifier: GPL-2.0-or-later
// Workloads after the three traces by which POD was measured. docs/benchmarks.md gives the reason
// for each number. They were fixed before any policy was measured: a change voids all figures.
#pragma once

#include <string_view>

#include "workload.hpp"

namespace dedup::bench {

struct Profile {
  std::string_view name;
  double write_share;
  double mean_request_kib;
  // Of the written blocks.
  double duplicate_share;
  // Of the requests.
  double share_of_4k;
};

inline constexpr std::array<Profile, 4> kProfiles{{
    {"web-vm", 0.698, 14.8, 0.55, 0.50},
    {"homes", 0.805, 13.1, 0.30, 0.55},
    {"mail", 0.785, 40.8, 0.91, 0.30},
    {"unique", 0.698, 14.8, 0, 0.50},
}};

struct SyntheticOptions {
  std::string profile;
  uint64_t span_blocks = 0;
  uint64_t warm_up = 3000;
  uint64_t requests = 10000;
  // Mean requests a second; 0 is flat out. It changes nothing but their times.
  double rate = 0;
  uint64_t seed = 1;
};

Workload synthetic_workload(const SyntheticOptions& options);

}  // namespace dedup::bench
