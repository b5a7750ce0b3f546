// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass_commands.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <thread>

#include "cluster/options.hpp"
#include "offline/findings.hpp"
#include "pass/config.hpp"
#include "pass/pacer.hpp"
#include "pass/scrub.hpp"
#include "pass/state.hpp"
#include "progress.hpp"
#include "running.hpp"

namespace dedup {
namespace {

struct PassRequest {
  std::string name;
  std::optional<std::string> config;
  bool all = false;
  bool json = false;
};

// So that the program that starts volumes depends on neither RocksDB nor libcurl.
[[noreturn]] void become_dedupd(std::vector<const char*> words) {
  const std::string program =
      std::filesystem::read_symlink("/proc/self/exe").replace_filename("dedupd");
  words.insert(words.begin(), "dedupd");
  words.push_back(nullptr);
  execv(program.c_str(), const_cast<char* const*>(words.data()));
  execvp("dedupd", const_cast<char* const*>(words.data()));
  const int code = errno;
  throw SystemError(code, program + ": Cannot run it, and this command needs it installed");
}

ExitStatus run_optimize(const PassRequest& request) {
  const std::string name = RunningVolume::open(request.name).name();
  std::vector<const char*> words;
  if (request.config) words.insert(words.end(), {"--config", request.config->c_str()});
  words.push_back("optimize");
  if (request.all) words.push_back("--all");
  if (request.json) words.push_back("--json");
  // As a path, no name can pass for an option or a command.
  const std::string path = "/dev/mapper/" + name;
  words.push_back(path.c_str());
  become_dedupd(words);
}

template <bool paused>
ExitStatus run_pause(const PassRequest& request) {
  const pass::Primitives volume(RunningVolume::open(request.name).name());
  pass::set_paused(pass::state_root() / volume.uuid(), paused);
  return ExitStatus::kSuccess;
}

std::pair<CLI::App&, PassRequest&> add_pass_command(CLI::App& app, Action& action, const char* name,
                                                    const char* description,
                                                    ExitStatus (*run)(const PassRequest&)) {
  auto [command, request] = add_command(app, action, name, description, run);
  add_name(command, request.name);
  return {command, request};
}

}  // namespace

void add_pass_commands(CLI::App& app, Action& action) {
  auto added = add_pass_command(app, action, "optimize",
                                "Share the duplicates that were not removed inline", run_optimize);
  CLI::App& optimize = added.first;
  PassRequest& request = added.second;
  optimize.add_flag("--all", request.all, "Treat all data as cold: share every duplicate");
  optimize
      .add_option_function<std::string>(
          "--config", [&request](const std::string& path) { request.config = path; },
          "dedupd's configuration, for memory, hotspot_avoidance and defragment_percent")
      ->type_name("FILE");
  add_json_flag(optimize, request.json);
  add_pass_command(app, action, "pause", "Stop dedupd's work on a volume", run_pause<true>);
  add_pass_command(app, action, "resume", "Let dedupd work on it again", run_pause<false>);
}

void add_cluster_commands(CLI::App& app, Action& action,
                          const std::vector<const char*>& arguments) {
  const auto options = std::make_shared<cluster::Options>();
  cluster::add_options(app, *options).callback([&action, arguments, options] {
    action = [arguments]() -> ExitStatus { become_dedupd(arguments); };
  });
}

bool names_running_volume(const std::string& argument) {
  // A file in this folder wins over a volume of the same name.
  if (!argument.starts_with("/dev/mapper/") && access(argument.c_str(), F_OK) == 0) return false;
  try {
    RunningVolume::open(argument);
    return true;
  } catch (const Error&) {
    return false;
  }
}

ExitStatus verify_running_volume(const std::string& name, const std::optional<std::string>& rate,
                                 bool json) {
  __u64 bytes_per_second = pass::Config().rate;
  if (rate && (!dd_parse_size(rate->c_str(), &bytes_per_second) ||
               (bytes_per_second != 0 && bytes_per_second < 1 << 20))) {
    throw UsageError(fmt::format("--rate '{}' is neither 0 nor a size of 1M or more", *rate));
  }
  const pass::Primitives volume(RunningVolume::open(name).name());
  const Statistics before = volume.statistics();
  OnlineVerifyReport report;
  {
    ProgressBar bar("Verifying", before.number(DD_STAT_LOGICAL_MAPPED));
    pass::Meter meter(before, pass::Clock::now());
    pass::RateLimit limit;
    pass::Scrub scrub(volume, LogicalBlock(0));
    while (!scrub.is_done()) {
      const auto started = pass::Clock::now();
      scrub.step();
      meter.sample(volume.statistics(), started, 0);
      const uint64_t bytes = meter.take_bytes();
      report.read_blocks += bytes / kBlockSize;
      bar.set(report.read_blocks);
      std::this_thread::sleep_until(limit.charge(bytes, bytes_per_second, started));
      if (!scrub.is_done() && !scrub.is_full()) continue;
      report.bad_blocks += scrub.bad_blocks();
      scrub.name_ranges(report.ranges, [] {});
    }
  }
  print_findings({stdout, json, volume.name()}, report);
  return report.ranges.empty() ? ExitStatus::kSuccess : ExitStatus::kFailure;
}

}  // namespace dedup
