// SPDX-License-Identifier: GPL-2.0-or-later
// Judges the crash states of a job.
#pragma once

#include "job.hpp"

namespace crash {

struct Findings {
  uint64_t states = 0;  // distinct ones
  uint64_t states_during_recount = 0;
  std::string bad_state{};  // the first, and what is wrong with it
};

// Builds about `states` states, spread over the recording, and stops at a bad one.
Findings explore(const Job& job, uint64_t seed, uint64_t states);

// Judges the run itself: results, counters, what the kernel read back, and the volume after an
// orderly stop. Throws an Error.
void judge_run(const Job& job);

// Jobs that restart some of this job's crash states.
std::vector<Job> restarts_of(const Job& job, uint64_t seed);

}  // namespace crash
