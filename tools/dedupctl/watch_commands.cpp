// SPDX-License-Identifier: GPL-2.0-or-later
// status, stats, top, health and metrics.
#include <fmt/format.h>

#include <algorithm>
#include <ctime>
#include <thread>

#include "base/error.hpp"
#include "commands.hpp"
#include "report/metrics.hpp"
#include "report/observer.hpp"
#include "report/overview.hpp"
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

struct VerdictOptions {
  std::optional<std::string> name;
  double timeout = kDefaultPatience.count();
  bool clear = false;
  bool json = false;
};

constexpr std::chrono::minutes kPatienceWithSlowHost(2);

std::chrono::milliseconds seconds_option(const char* option, double seconds) {
  // Written so that it refuses NaN too.
  if (!(seconds >= 0.1 && seconds <= 3600)) {
    throw UsageError(fmt::format("{} is from 0.1 to 3600 seconds", option));
  }
  return std::chrono::milliseconds(static_cast<int>(seconds * 1000));
}

// For those who want the figures, however slow the host is just now.
Inspection look_at(const std::string& name, bool examines_devices) {
  return Observer{kDefaultPatience, examines_devices, kPatienceWithSlowHost}.observe(name);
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

std::vector<Health> judge_all(const Observer& observer) {
  std::vector<Inspection> inspections;
  try {
    inspections = observer.observe_all(observer.names());
  } catch (const Error& error) {
    return {health_after("", error)};
  }
  std::vector<Health> healths = missing_volumes(inspections);
  for (const Inspection& inspection : inspections) healths.push_back(inspection.health());
  std::ranges::stable_sort(healths, {}, &Health::name);
  return healths;
}

ExitStatus run_health(const VerdictOptions& options) {
  const Observer observer{seconds_option("--timeout", options.timeout)};
  std::vector<Health> healths;
  if (options.name) {
    healths.push_back(observer.observe(*options.name).health());
    report(options.json ? health_json(healths.front()) : health_text(healths.front()));
  } else {
    healths = judge_all(observer);
    report(options.json ? healths_json(healths) : healths_text(healths));
  }
  Severity worst = Severity::kOk;
  for (const Health& health : healths) worst = std::max(worst, health.severity);
  return worst == Severity::kUnknown ? ExitStatus::kUnknown : failure_if(worst != Severity::kOk);
}

// One volume that refuses does not keep the others from being cleared. Returns whether all were.
bool clear_all(const std::vector<std::string>& names, std::vector<std::vector<Incident>>& cleared) {
  bool succeeded = true;
  for (size_t i = 0; i < names.size(); ++i) {
    try {
      cleared[i] = take_incidents(names[i], kPatienceWithSlowHost);
    } catch (const UsageError&) {
      throw;
    } catch (const Error& error) {
      complain(error.what());
      succeeded = false;
    }
  }
  return succeeded;
}

// Throws unless the argument leads to a running volume.
std::string name_of(const std::string& argument, std::chrono::milliseconds patience) {
  return Observer{patience, false}.observe(argument).seen().name;
}

ExitStatus run_status(const VerdictOptions& options) {
  const Observer observer{.patience = seconds_option("--timeout", options.timeout),
                          .plans_growth = true};
  const std::vector<std::string> names =
      options.name ? std::vector{name_of(*options.name, observer.patience)} : observer.names();
  std::vector<std::vector<Incident>> cleared(names.size());
  bool failed = options.clear && !clear_all(names, cleared);

  const std::vector<Inspection> inspections = observer.observe_all(names);
  std::vector<Overview> overviews;
  for (size_t i = 0; i < names.size(); ++i) {
    const Inspection& inspection = inspections[i];
    overviews.push_back(
        {inspection.health(), inspection.observation, inspection.growth, cleared[i]});
    failed |= !inspection.observation;
  }
  if (!options.name) {
    for (const Health& health : missing_volumes(inspections)) overviews.push_back({health});
  }
  if (options.json) {
    report(options.name ? overview_json(overviews.front()) : overviews_json(overviews));
  } else {
    report(overviews_text(overviews, std::time(nullptr)));
  }
  return failure_if(failed);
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

void add_verdict_options(CLI::App& command, VerdictOptions& options) {
  add_optional(command, "NAME", options.name,
               "The volume: its name, its path or one of its devices; by default all");
  add_timeout(command, options.timeout);
  add_json_flag(command, options.json);
}

}  // namespace

void add_watch_commands(CLI::App& app, Action& action) {
  auto [status, glancing] = add_command(
      app, action, "status", "Show health, savings and free space at a glance", run_status);
  add_verdict_options(status, glancing);
  status.add_flag("--clear", glancing.clear, "Forget the incidents that are on record");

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

  auto [health, judging] = add_command(app, action, "health",
                                       "Judge each volume in one line, for monitoring", run_health);
  add_verdict_options(health, judging);
  health.footer("Exits with 0 for OK, with 1 for WARNING or CRITICAL, and with 3 for UNKNOWN.");

  auto [metrics, exposing] = add_command(app, action, "metrics",
                                         "Print all volumes' counters for Prometheus", run_metrics);
  add_timeout(metrics, exposing.timeout);
}

}  // namespace dedup
