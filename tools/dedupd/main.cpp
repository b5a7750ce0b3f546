// SPDX-License-Identifier: GPL-2.0-or-later
// dedupd: the background pass, the scrub and the alerts, for every running volume.
#include <fmt/format.h>
#include <malloc.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <csignal>

#include "alerts/watcher.hpp"
#include "base/text.hpp"
#include "cluster_commands.hpp"
#include "daemon/optimize.hpp"
#include "daemon/worker.hpp"
#include "live/running.hpp"
#include "pass/index.hpp"

namespace dedup::pass {
namespace {

using Path = std::optional<std::string>;

class Daemon {
 public:
  Daemon(Path path, const Config& config) : path_(std::move(path)), commons_(config) {}

  void run() {
    // Before any thread starts, so that only sigtimedwait() gets them.
    sigset_t signals;
    sigemptyset(&signals);
    for (const int signal : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&signals, signal);
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
    std::signal(SIGPIPE, SIG_IGN);

    // Fails at once without the right to use the device mapper.
    mapper::names();
    Lock lock(state_root());
    if (!lock.try_take(Lock::kOwner)) {
      throw Error(state_root().string() + ": Another dedupd keeps its state here: stop that first");
    }
    log("Started, with its state in " + state_root().string());
    std::optional<alerts::Watcher> watcher;
    watcher.emplace([this] { return commons_.config().notify; },
                    [](const std::string& message) { log(message); });
    erase_plain_indexes(state_root(), [](const std::string& message) { log(message); });
    Beacon beacon(Beacon::kAllVolumes);
    while (true) {
      beacon.beat();
      follow_volumes(beacon);
      const timespec patience{2, 0};
      const int signal = sigtimedwait(&signals, nullptr, &patience);
      if (signal == SIGTERM || signal == SIGINT) break;
      if (signal == SIGHUP) reload();
    }
    for (auto& [name, worker] : workers_) worker.request_stop();
    watcher.reset();
    workers_.clear();
    log("Stopped");
  }

 private:
  void follow_volumes(Beacon& beacon) {
    std::set<std::string> names;
    try {
      for (const RunningVolume& volume : RunningVolume::all()) names.insert(volume.name());
    } catch (const Error& error) {
      beacon.set_obstacle(error.what());
      return log(error.what());
    }
    beacon.set_obstacle("");
    std::erase_if(workers_, [&](const auto& entry) {
      if (entry.second.has_stopped()) log(entry.first + ": No longer serving it");
      return entry.second.has_stopped();
    });
    for (auto& [name, worker] : workers_) {
      if (!names.contains(name)) worker.request_stop();
    }
    for (const std::string& name : names) workers_.try_emplace(name, name, commons_);
  }

  void reload() {
    try {
      const Config config = load_config(path_);
      const bool resized = config.memory != commons_.config().memory;
      commons_.set_config(config);
      log(resized ? "Reloaded; the new memory limit needs a restart" : "Reloaded");
    } catch (const Error& error) {
      log(fmt::format("{}. The earlier configuration stays in force", error.what()));
    }
  }

  Path path_;
  Commons commons_;
  std::map<std::string, Worker> workers_;
};

int run(int argc, char** argv, const char*& program) {
  CLI::App app(
      "Shares the duplicates that dm-dedup volumes did not remove inline, compresses, "
      "defragments and scrubs. It tells the administrator of trouble, and has full volumes "
      "extended.",
      "dedupd");
  app.set_version_flag("--version", fmt::format("dedupd {}.{}.{}", DD_VERSION_MAJOR,
                                                DD_VERSION_MINOR, DD_VERSION_PATCH));
  Path path;
  OptimizeRequest request;
  app.add_option_function<std::string>(
         "--config", [&](const std::string& given) { path = given; },
         fmt::format("By default {}, if it exists", kDefaultConfigPath))
      ->type_name("FILE");
  bool check = false;
  app.add_flag("--check", check, "Print the configuration in force, and exit");
  // dedupctl's ways in, which its own help describes.
  CLI::App* once = app.add_subcommand("optimize")->group("");
  once->add_option("NAME", request.name)->required();
  once->add_flag("--unpack", request.unpack)->excludes(once->add_flag("--all", request.all));
  once->add_flag("--json", request.json);
  cluster::Options cluster_options;
  const CLI::App* in_cluster = cluster::add_options(app, cluster_options).group("");
  app.footer(
      "It stays in the foreground and logs to standard error. SIGHUP reloads the "
      "configuration,\nwhose defaults are:\n\n" +
      config_text({}));
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& success) {
    return app.exit(success);
  } catch (const CLI::ParseError& error) {
    throw UsageError(fmt::format("{}: see dedupd --help", error.what()));
  }

  if (once->parsed() || in_cluster->parsed()) program = "dedupctl";
  if (check && (once->parsed() || in_cluster->parsed())) {
    throw UsageError("--check only prints the configuration: give it no command");
  }
  if (path && in_cluster->parsed()) throw UsageError("--config does nothing for a cluster command");
  int status = 0;
  if (in_cluster->parsed()) {
    status = cluster::run_command(cluster_options);
  } else if (check) {
    fmt::print("{}", config_text(load_config(path)));
  } else if (once->parsed()) {
    optimize(request, load_config(path));
  } else {
    Daemon(path, load_config(path)).run();
  }
  if (fflush(stdout) != 0) throw Error("Cannot write to standard output");
  return status;
}

}  // namespace
}  // namespace dedup::pass

int main(int argc, char** argv) {
  // With an arena for each thread, freed memory would add up beyond the limit.
  mallopt(M_ARENA_MAX, 2);
  const char* program = "dedupd";
  try {
    return dedup::pass::run(argc, argv, program);
  } catch (const std::exception& error) {
    fmt::print(stderr, "{}: {}\n", program, dedup::printable(error.what()));
    return dynamic_cast<const dedup::UsageError*>(&error) != nullptr ? 2 : 1;
  }
}
