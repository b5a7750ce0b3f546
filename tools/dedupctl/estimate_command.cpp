// SPDX-License-Identifier: GPL-2.0-or-later
// estimate.
#include <dm-dedup/settings.h>
#include <fmt/format.h>

#include "commands.hpp"
#include "error.hpp"
#include "survey.hpp"

namespace dedup {
namespace {

struct EstimateOptions {
  const CLI::App* command = nullptr;
  std::string first_path;
  std::optional<std::string> memory;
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

ExitStatus run_estimate(const EstimateOptions& options) {
  __u64 memory = Estimator::kDefaultMemory;
  if (options.memory && (!dd_parse_size(options.memory->c_str(), &memory) ||
                         memory < Estimator::kLeastMemory || memory > 1 << 30)) {
    throw UsageError(fmt::format("--memory '{}' is not a size from 256K to 1G", *options.memory));
  }
  const Survey survey = survey_paths(paths_of(options), memory);
  report(options.json ? survey_json(survey) : survey_text(survey));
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
  add_json_flag(estimate, options.json);
  estimate.footer(
      "It needs no module and writes nothing. Exits with 1 if anything was unreadable.");
}

}  // namespace dedup
