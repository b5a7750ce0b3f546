// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass_commands.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <filesystem>
#include <functional>
#include <thread>
#include <utility>

#include "cluster/options.hpp"
#include "live/damage.hpp"
#include "live/running.hpp"
#include "manage/shifted.hpp"
#include "mend/live.hpp"
#include "pass/config.hpp"
#include "pass/pacer.hpp"
#include "pass/scrub.hpp"
#include "pass/state.hpp"
#include "pool/pool.hpp"
#include "report/findings.hpp"
#include "sys/progress.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

struct PassRequest {
  std::string name;
  std::optional<std::string> config;
  bool all = false;
  bool unpack = false;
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
  if (request.all && request.unpack)
    throw UsageError("--all packs what --unpack unpacks: give only one");
  const std::string name = RunningVolume::open(request.name).name();
  std::vector<const char*> words;
  if (request.config) words.insert(words.end(), {"--config", request.config->c_str()});
  words.push_back("optimize");
  if (request.all) words.push_back("--all");
  if (request.unpack) words.push_back("--unpack");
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

// For `verify`, a file in this folder wins over a volume of the same name.
std::string as_meant(const std::string& argument) {
  const bool is_bare = argument.find('/') == std::string::npos;
  std::error_code error;
  const auto status = std::filesystem::status(argument, error);
  return is_bare && exists(status) && !is_directory(status) ? "./" + argument : argument;
}

pass::ScrubProgress scrub_whole(const pass::Primitives& volume, RangeList& ranges,
                                const pass::ScrubPace& pace) {
  pass::Scrub scrub(volume);
  for (unsigned waits = 0; !scrub.is_done(); pace(scrub.progress())) {
    if (scrub.is_full()) scrub.name_ranges(ranges, [] {});
    if (scrub.step()) continue;
    if (pass::cannot_scrub_by_block(volume.statistics())) {
      return pass::scrub_by_address(volume, ranges, pace);
    }
    if (++waits == 20) complain(volume.name() + ": Waiting for the recount");
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
  scrub.finish(ranges, [] {});
  return scrub.progress();
}

OnlineVerifyReport scrub_now(const pass::Primitives& volume, uint64_t bytes_per_second) {
  OnlineVerifyReport report;
  const Statistics before = volume.statistics();
  ProgressBar bar("Verifying",
                  before.number(pass::cannot_scrub_by_block(before) ? DD_STAT_LOGICAL_MAPPED
                                                                    : DD_STAT_DATA_USED));
  pass::RateLimit limit;
  auto started = pass::Clock::now();
  const pass::ScrubProgress sums = scrub_whole(volume, report.ranges, [&](const auto& so_far) {
    const uint64_t read = so_far.checked + so_far.unchecked;
    const uint64_t bytes = (read - std::exchange(report.read_blocks, read)) * kBlockSize;
    bar.set(read);
    std::this_thread::sleep_until(limit.charge(bytes, bytes_per_second, started));
    started = pass::Clock::now();
  });
  report.checked_blocks = sums.checked;
  report.unchecked_blocks = sums.unchecked;
  // Some may have gone bad behind it, or have been overwritten since it found them.
  const DamageCounts damage = damage_of(volume.statistics());
  report.bad_blocks = std::max(damage.bad_blocks, damage.overflowed ? sums.bad : 0);
  return report;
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
  auto added =
      add_pass_command(app, action, "optimize",
                       "Share the remaining duplicates, and compress if that is on", run_optimize);
  CLI::App& optimize = added.first;
  PassRequest& request = added.second;
  optimize.add_flag("--all", request.all,
                    "Treat all data as cold: share every duplicate, pack all that gains");
  optimize.add_flag("--unpack", request.unpack,
                    "Undo all compression, so that older modules take the volume");
  optimize
      .add_option_function<std::string>(
          "--config", [&request](const std::string& path) { request.config = path; },
          "dedupd's configuration, for memory, index_space, hotspot_avoidance and "
          "defragment_percent")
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
  const std::string meant = as_meant(argument);
  // Without the device mapper, or the right to use it, images can still be verified.
  try {
    return RunningVolume::find(meant).has_value();
  } catch (const Error&) {
    const std::optional<dev_t> device = block_device_at(meant);
    return device && !volumes_running_on(*device).empty();
  }
}

std::unique_ptr<FileDevice> open_backup(const std::string& path, const DevicePaths& volume) {
  if (is_same_file(path, volume.data) ||
      is_same_file(path, volume.metadata.value_or(volume.data))) {
    throw Error(path + ": The volume itself is stored there: name a copy of its content");
  }
  // It may be mounted, since only what matches a fingerprint is taken from it.
  return std::make_unique<FileDevice>(path, Access::kPeek);
}

ExitStatus verify_running_volume(const OnlineVerifyRequest& request) {
  const auto& [name, rate, backup, disk, names_files, json] = request;
  const uint64_t bytes_per_second = rate ? parse_size(*rate, "--rate") : pass::Config().rate;
  if (bytes_per_second != 0 && bytes_per_second < 1 << 20) {
    throw UsageError(fmt::format("--rate '{}' is neither 0 nor 1M or more", rate.value_or("")));
  }
  const RunningVolume running = RunningVolume::open(as_meant(name));
  const auto source = backup ? open_backup(*backup, running.devices()) : nullptr;
  if (source && !source->is_image() && source->number() == running.number()) {
    throw Error(source->name() + ": That is the volume itself: name a copy of its content");
  }
  if (source) running.require_changeable();
  Output output{stdout, json, running.name()};
  std::optional<pool::Area> part;
  if (disk || pool::is_pool(running.statistics())) {
    const pool::Pool pool(running.name(), complain);
    if (pool::awaits_disks(running.statistics())) pool.require_whole_table();
    if (source && !disk) throw UsageError(running.name() + ": This is a pool, so add --disk");
    if (disk) part = pool.get(*disk).area;
    output.places.emplace(pool.table());
  }
  if (names_files) {
    output.find_files = [&](const RangeList& ranges, const files::CasualtyVisitor& visit) {
      files::find_casualties(running.number(), ranges, output.places, visit);
    };
  }
  const pass::Primitives volume(running.name());
  const OnlineVerifyReport report = scrub_now(volume, bytes_per_second);
  if (source) {
    const BackupReport mended =
        pass::mend_from_backup(volume, report, pool::Shifted(*source, part));
    print_findings(output, mended);
    return failure_if(mended.leaves_damage());
  }
  print_findings(output, report);
  return failure_if(report.bad_blocks != 0 || !report.ranges.empty());
}

}  // namespace dedup
