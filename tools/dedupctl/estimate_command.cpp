// SPDX-License-Identifier: GPL-2.0-or-later
// estimate.
#include <dm-dedup/layout.h>
#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "commands.hpp"
#include "estimate/survey.hpp"
#include "live/running.hpp"
#include "sys/access_times.hpp"

namespace dedup {
namespace {

struct EstimateOptions {
  const CLI::App* command = nullptr;
  std::string first_path;
  std::optional<std::string> memory;
  std::optional<std::string> into;
  bool json = false;
};

std::vector<std::string> paths_of(const EstimateOptions& options) {
  std::vector<std::string> paths{options.first_path};
  bool options_ended = false;
  for (const std::string& word : options.command->remaining()) {
    if (options_ended || !word.starts_with('-')) {
      paths.push_back(word);
    } else if (word == "--") {
      options_ended = true;
    } else {
      throw UsageError(fmt::format("Unknown option '{}': see dedupctl estimate --help", word));
    }
  }
  return paths;
}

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
  const std::vector<std::string> paths = paths_of(options);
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
  // Not a vector option, for which CLI11 would take a name in square brackets for a list.
  estimate.add_option("PATH", options.first_path, "One or more files, folders or block devices")
      ->required()
      ->type_name("");
  options.command = estimate.allow_extras();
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
