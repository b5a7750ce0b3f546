// SPDX-License-Identifier: GPL-2.0-or-later
// stats, top, health and metrics.
#include <fmt/format.h>

#include <thread>

#include "base/error.hpp"
#include "commands.hpp"
#include "report/metrics.hpp"
#include "report/observer.hpp"
#include "report/stats_report.hpp"
#include "report/top.hpp"
#include "sys/screen.hpp"

namespace dedup {
namespace {

struct WatchOptions {
  std::string name;
  double interval = 1;
  double timeout = kDefaultPatience.count();
  std::optional<int> count;
  bool all = false;
  bool json = false;
};

std::chrono::milliseconds seconds_option(const char* option, double seconds) {
  // Written so that it refuses NaN too.
  if (!(seconds >= 0.1 && seconds <= 3600)) {
    throw UsageError(fmt::format("{} is from 0.1 to 3600 seconds", option));
  }
  return std::chrono::milliseconds(static_cast<int>(seconds * 1000));
}

// For those who want the figures, however slow the host is just now.
Inspection look_at(const std::string& name, bool examines_devices) {
  return Observer{kDefaultPatience, examines_devices, std::chrono::minutes(2)}.observe(name);
}

ExitStatus run_stats(const WatchOptions& options) {
  if (options.all && options.json) {
    throw UsageError("--all does nothing with --json, which always has everything: leave it out");
  }
  // Only the text has a verdict.
  const Inspection inspection = look_at(options.name, !options.json);
  const Observation& seen = inspection.seen();
  const DamageCounts damage = damage_of(seen.statistics);
  if (options.json) {
    return report(pass::add_status_json(statistics_json(seen.name, seen.statistics, seen.streams),
                                        inspection.background, damage));
  }
  report(health_text(judge_health(seen)) + "\n");
  report(options.all ? counters_text(seen.statistics)
                     : statistics_text(seen.statistics, seen.member.has_value()));
  report(pass::status_text(inspection.background, damage));
  constexpr size_t kSlicesAtAGlance = 4;
  return report(streams_text(seen.streams, options.all ? SIZE_MAX : kSlicesAtAGlance));
}

ExitStatus run_top(const WatchOptions& options) {
  using std::chrono::steady_clock;
  const std::chrono::milliseconds pause = seconds_option("--interval", options.interval);
  if (options.count.value_or(0) < 0) throw UsageError("--count is 0 or more");
  // The devices are examined only now and then, and apart from the counters, which that may delay.
  constexpr std::chrono::seconds kExaminationInterval(30);
  const auto look = [&](bool examines) {
    return look_at(options.name, examines && !options.json).seen();
  };
  auto devices = look(true).devices;
  auto examined = steady_clock::now();
  Observation before = look(false);
  auto then = steady_clock::now();
  std::optional<Screen> screen;
  if (!options.json && isatty(STDOUT_FILENO) != 0) screen.emplace();
  const int64_t count = options.count.value_or(screen ? 0 : 1);
  for (int64_t shown = 0; count == 0 || shown < count; ++shown) {
    if (!screen) std::this_thread::sleep_for(pause);
    if (screen && !screen->wait(pause)) break;
    if (steady_clock::now() - examined >= kExaminationInterval) {
      devices = look(true).devices;
      examined = steady_clock::now();
    }
    Observation after = look(false);
    after.devices = devices;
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
Health health_of(const Observer& observer, const std::string& name) {
  try {
    return judge_health(observer.observe(name).seen());
  } catch (const UsageError&) {
    throw;
  } catch (const Error& error) {
    std::string problem = error.what();
    if (problem.starts_with(name + ": ")) problem.erase(0, name.size() + 2);
    return {name, Severity::kCritical, {problem}};
  }
}

ExitStatus run_health(const WatchOptions& options) {
  const Health health = health_of({seconds_option("--timeout", options.timeout)}, options.name);
  report(options.json ? health_json(health) : health_text(health));
  return failure_if(health.severity != Severity::kOk);
}

ExitStatus run_metrics(const WatchOptions& options) {
  const Observer observer{seconds_option("--timeout", options.timeout)};
  const std::vector<Inspection> inspections = observer.observe_all(observer.names());
  std::vector<Observation> volumes;
  std::vector<std::string> silent;
  for (const Inspection& inspection : inspections) {
    try {
      volumes.push_back(inspection.seen());
    } catch (const Error& error) {
      complain(error.what());
      silent.push_back(inspection.name);
    }
  }
  return report(metrics_text(volumes, silent, observer.is_daemon_running(inspections)));
}

void add_timeout(CLI::App& command, double& seconds) {
  command
      .add_option("--timeout", seconds,
                  fmt::format("How long a device may take to answer, by default {}",
                              kDefaultPatience.count()))
      ->type_name("SECONDS");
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
  add_timeout(health, judging.timeout);
  add_json_flag(health, judging.json);
  health.footer("Exits with 0 for OK, and with 1 for WARNING or CRITICAL.");

  auto [metrics, exposing] = add_command(app, action, "metrics",
                                         "Print all volumes' counters for Prometheus", run_metrics);
  add_timeout(metrics, exposing.timeout);
}

}  // namespace dedup
