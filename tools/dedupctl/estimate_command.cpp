// SPDX-License-Identifier: GPL-2.0-or-later
// estimate.
#include <dm-dedup/layout.h>
#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "commands.hpp"
#include "estimate/survey.hpp"
#include "live/running.hpp"
#include "paths_option.hpp"
#include "sys/access_times.hpp"

namespace dedup {
namespace {

struct EstimateOptions {
  PathsOption paths;
  std::optional<std::string> memory;
  std::optional<std::string> into;
  bool json = false;
};

uint64_t memory_of(const EstimateOptions& options) {
  if (!options.memory) return Estimator::kDefaultMemory;
  const uint64_t bytes = size_from_text(*options.memory).value_or(0);
  if (bytes >= Estimator::kLeastMemory && bytes <= 1 << 30) return bytes;
  throw UsageError(fmt::format("--memory '{}' is not a size from 256K to 1G", *options.memory));
}

Room room_in(const RunningVolume& volume, const Estimate& estimate) {
  const Statistics counters = volume.statistics();
  const uint64_t total = counters.number(DD_STAT_DATA_TOTAL);
  const dd_geometry geometry = volume.sizes();
  return {volume.name(), total - std::min(total, counters.number(DD_STAT_DATA_USED)),
          estimate.room_needed(!dd_is_split(&geometry))};
}

ExitStatus run_estimate(const EstimateOptions& options) {
  const uint64_t memory = memory_of(options);
  const std::vector<std::string> paths = options.paths.get();
  std::optional<RunningVolume> volume;
  if (options.into) volume = RunningVolume::open(*options.into);
  see_mounts_read_only();
  Survey survey = survey_paths(paths, memory);
  if (volume) survey.room = room_in(*volume, survey.estimate);
  report(options.json ? survey_json(survey) : survey_text(survey));
  if (survey.room && !survey.room->suffices()) {
    throw Error(
        fmt::format("{}: The data needs {}, and only {} is free: grow the device below, and resize",
                    survey.room->volume, blocks_text(survey.room->needed_blocks),
                    blocks_text(survey.room->free_blocks)));
  }
  return failure_if(survey.unreadable != 0);
}

}  // namespace

void add_estimate_command(CLI::App& app, Action& action) {
  auto [estimate, options] = add_command(
      app, action, "estimate", "Predict what a volume would save on existing data", run_estimate);
  options.paths.add_to(estimate);
  add_optional(estimate, "--memory", options.memory,
               "For fingerprints, by default 32M; beyond that it keeps a sample")
      ->type_name("SIZE");
  add_optional(estimate, "--into", options.into,
               "Fail unless this running volume has room for the data")
      ->type_name("NAME");
  add_json_flag(estimate, options.json);
  estimate.footer(
      "It needs no module and writes nothing. Exits with 1 if anything was unreadable.");
}

}  // namespace dedup
