// SPDX-License-Identifier: GPL-2.0-or-later
// The volumes and workloads that are recorded.
#pragma once

#include "disk/hash.hpp"
#include "random.hpp"
#include "script.hpp"

namespace crash {

using dedup::Hash;

// The largest data device of any scenario fits in this.
inline constexpr uint64_t kSlotBlocks = uint64_t{1} << 23;

enum class Shape {
  kSmallest,  // one group, which a workload can fill
  // Enough groups that distant addresses are allocated in different ones. Allocation starts in the
  // last group of the first directory page, so the directory has to grow.
  kManyGroups,
  // The volume takes only the start of its devices until it grows.
  kGrowsFromSmallest,
  kGrowsToManyGroups,  // allocation starts in the last group that it has at first
};

struct Scenario {
  std::string name;
  Script (*script)(Random&);
  Shape shape = Shape::kManyGroups;
  bool split = false;  // has a metadata device
  Hash hash = Hash::kAuto;
  std::string settings{};
  // Slow devices keep requests in flight across commits.
  unsigned write_delay_ms = 0;
  unsigned flush_delay_ms = 0;
  // Counters that must not stay 0, or else the workload has missed its purpose.
  std::vector<std::string> exercises{};
  // How many of its crashes are restarted in the kernel.
  unsigned power_cuts = 0;
  unsigned kernel_deaths = 0;
  // A patch in mutants/. The explorer must then find a bad state.
  std::string mutant{};
  // After a restart, it shrinks to the smallest data device.
  bool shrinks = false;

  dd_geometry formatted_sizes() const;
  // Those of its devices.
  dd_geometry largest_sizes() const;
  uint64_t first_group() const;
  bool grows() const {
    return shape == Shape::kGrowsFromSmallest || shape == Shape::kGrowsToManyGroups;
  }
  bool is_strong() const { return settings.find("persistence strong") != std::string::npos; }
  bool may_run_out_of_space() const {
    return shape == Shape::kSmallest || shape == Shape::kGrowsFromSmallest;
  }
};

std::vector<Scenario> all_scenarios();

// What runs on a volume that has just been restarted.
Script recovery_script(Random& random, const Scenario& scenario, dd_geometry sizes);

}  // namespace crash
