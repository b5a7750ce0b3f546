// SPDX-License-Identifier: GPL-2.0-or-later
// stats, top, health and metrics.
#include <thread>

#include "commands.hpp"
#include "metrics.hpp"
#include "pass/status.hpp"
#include "running.hpp"
#include "screen.hpp"
#include "stats_report.hpp"
#include "top.hpp"

namespace dedup {
namespace {

struct WatchOptions {
  std::string name;
  double interval = 1;
  std::optional<int> count;
  bool all = false;
  bool json = false;
};

pass::BackgroundStatus background_of(const RunningVolume& volume) {
  return pass::read_status(pass::Primitives(volume.name()));
}

uint64_t cluster_free_blocks(const RunningVolume& volume) {
  __u64 bytes = 0;
  for (const SettingState& setting : volume.settings(dd_settings[DD_SET_CLUSTER_FREE].key)) {
    dd_parse_size(setting.in_force.c_str(), &bytes);
  }
  return bytes / kBlockSize;
}

Observation observe(const RunningVolume& volume, const pass::BackgroundStatus& background) {
  const pass::Summary& summary = background.summary;
  const std::optional<Membership> member = volume.membership();
  return {.name = volume.name(),
          .statistics = volume.statistics(),
          .streams = volume.streams(),
          .suspended = volume.is_suspended(),
          .started_read_only = volume.is_read_only(),
          .background_paused = background.paused,
          .background_percent =
              summary.activity != pass::Activity::kIdle ? summary.progress_percent : 0,
          .last_pass_at = summary.last_pass_at,
          .last_scrub_at = summary.last_scrub_at,
          .scrub_bad_blocks = std::max(summary.scrub_bad_blocks, summary.last_scrub_bad_blocks),
          .member = member,
          .cluster_free_blocks = member ? cluster_free_blocks(volume) : 0};
}

Observation observe(const RunningVolume& volume) { return observe(volume, background_of(volume)); }

ExitStatus run_stats(const WatchOptions& options) {
  const RunningVolume volume = RunningVolume::open(options.name);
  const pass::BackgroundStatus background = background_of(volume);
  const Observation seen = observe(volume, background);
  if (options.json) {
    return report(pass::add_status_json(statistics_json(seen.name, seen.statistics, seen.streams),
                                        background));
  }
  report(health_text(judge_health(seen)) + "\n");
  report(options.all ? counters_text(seen.statistics)
                     : statistics_text(seen.statistics, seen.member.has_value()));
  report(pass::status_text(background));
  constexpr size_t kSlicesAtAGlance = 4;
  return report(streams_text(seen.streams, options.all ? SIZE_MAX : kSlicesAtAGlance));
}

ExitStatus run_top(const WatchOptions& options) {
  using std::chrono::steady_clock;
  // Written so that it refuses NaN too.
  if (!(options.interval >= 0.1 && options.interval <= 3600)) {
    throw UsageError("--interval is from 0.1 to 3600 seconds");
  }
  if (options.count.value_or(0) < 0) throw UsageError("--count is 0 or more");
  const std::chrono::milliseconds pause(static_cast<int>(options.interval * 1000));
  Observation before = observe(RunningVolume::open(options.name));
  auto then = steady_clock::now();
  std::optional<Screen> screen;
  if (!options.json && isatty(STDOUT_FILENO) != 0) screen.emplace();
  const int64_t count = options.count.value_or(screen ? 0 : 1);
  for (int64_t shown = 0; count == 0 || shown < count; ++shown) {
    if (!screen) std::this_thread::sleep_for(pause);
    if (screen && !screen->wait(pause)) break;
    Observation after = observe(RunningVolume::open(options.name));
    const auto now = steady_clock::now();
    const Interval interval{before, after, std::chrono::duration<double>(now - then).count()};
    if (screen) {
      Screen::draw(top_text(interval));
    } else {
      report(options.json ? top_json(interval) : (shown != 0 ? "\n" : "") + top_text(interval));
    }
    if (fflush(stdout) != 0) break;
    before = std::move(after);
    then = now;
  }
  return ExitStatus::kSuccess;
}

// A volume that cannot be asked is a verdict too.
Health health_of(const std::string& name) {
  try {
    return judge_health(observe(RunningVolume::open(name)));
  } catch (const UsageError&) {
    throw;
  } catch (const Error& error) {
    std::string problem = error.what();
    if (problem.starts_with(name + ": ")) problem.erase(0, name.size() + 2);
    return {name, Severity::kCritical, {problem}};
  }
}

ExitStatus run_health(const WatchOptions& options) {
  const Health health = health_of(options.name);
  report(options.json ? health_json(health) : health_text(health));
  return failure_if(health.severity != Severity::kOk);
}

ExitStatus run_metrics(const WatchOptions&) {
  std::vector<Observation> volumes;
  std::vector<std::string> silent;
  for (const RunningVolume& volume : RunningVolume::all()) {
    try {
      volumes.push_back(observe(volume));
    } catch (const Error& error) {
      complain(error.what());
      silent.push_back(volume.name());
    }
  }
  return report(metrics_text(volumes, silent, pass::Lock::has_owner(pass::state_root())));
}

}  // namespace

void add_watch_commands(CLI::App& app, Action& action) {
  auto [stats, counting] =
      add_command(app, action, "stats", "Show a volume's space, savings and activity", run_stats);
  add_name(stats, counting.name);
  stats.add_flag("--all", counting.all, "List every counter with its meaning, and every stream");
  add_json_flag(stats, counting.json);

  auto [top, watching] = add_command(app, action, "top", "Watch a volume's activity live", run_top);
  add_name(top, watching.name);
  top.add_option("--interval", watching.interval, "Between two views, by default 1")
      ->type_name("SECONDS");
  add_optional(top, "--count", watching.count,
               "How many views, or 0 for no end; by default 0 on a terminal, and else 1")
      ->type_name("N");
  add_json_flag(top, watching.json);
  top.footer("Type q to leave.");

  auto [health, judging] =
      add_command(app, action, "health", "Judge a volume in one line, for monitoring", run_health);
  add_name(health, judging.name);
  add_json_flag(health, judging.json);
  health.footer("Exits with 0 for OK, and with 1 for WARNING or CRITICAL.");

  add_command(app, action, "metrics", "Print all volumes' counters for Prometheus", run_metrics);
}

}  // namespace dedup
