// SPDX-License-Identifier: GPL-2.0-or-later
#include "optimize.hpp"

#include <fmt/core.h>

#include <csignal>
#include <nlohmann/json.hpp>
#include <thread>

#include "pass/pass.hpp"
#include "pass/status.hpp"
#include "progress.hpp"
#include "running.hpp"
#include "text.hpp"

namespace dedup::pass {
namespace {

volatile std::sig_atomic_t signalled = 0;

class Foreground final : public Supervisor {
 public:
  explicit Foreground(std::string name) : name_(std::move(name)) {}

  void step(Activity activity, uint64_t done, uint64_t total) override {
    if (signalled != 0) throw Interrupted(name_ + ": Interrupted: the next pass goes on from here");
    if (activity == Activity::kIdle) return;
    if (std::exchange(activity_, activity) != activity || !bar_) {
      bar_.emplace(activity == Activity::kSharing ? "Sharing" : "Defragmenting", total);
    }
    bar_->set(done);
  }

  bool is_idle() override { return true; }

  void note(const std::string& message) override {
    bar_.reset();
    fmt::print(stderr, "dedupctl: {}\n", printable(message));
  }

  // Says what it waits for, unless that is soon over.
  void wait_for(const std::string& what, const std::function<bool()>& is_over) {
    for (int polls = 0; !is_over(); ++polls) {
      step(Activity::kIdle, 0, 0);
      if (polls == 40) note(name_ + ": Waiting for " + what);
      std::this_thread::sleep_for(std::chrono::milliseconds(50));
    }
  }

 private:
  std::string name_;
  Activity activity_ = Activity::kIdle;
  std::optional<ProgressBar> bar_;
};

void print_text(const OptimizeRequest& request, const std::string& name, const PassReport& report) {
  const auto row = [](std::string_view label, const std::string& text) {
    fmt::print("{:<14}{}\n", label, printable(text));
  };
  row("Examined", blocks_text(report.examined_blocks));
  row("Shared", blocks_text(report.shared_blocks) +
                    (report.low_space && !request.all ? ", whatever its rank: space is low" : ""));
  if (report.moved_blocks != 0 || report.no_room_to_move) {
    row("Defragmented",
        blocks_text(report.moved_blocks) +
            (report.no_room_to_move ? "; its budget or the free space ended that" : ""));
  }
  row("Stored in", fmt::format("{}, {} before", blocks_text(report.used_after),
                               blocks_text(report.used_before)));
  const char* label = "Left alone";
  for (const std::string& phrase : backlog_phrases(report.left))
    row(std::exchange(label, ""), phrase);
  if (!report.left.empty() && !request.all) {
    row("", fmt::format("dedupctl optimize {} --all shares that too", name));
  }
}

}  // namespace

void optimize(const OptimizeRequest& request, const Config& config) {
  const Primitives volume(RunningVolume::open(request.name).name());
  const std::string mode = volume.statistics().mode();
  if (mode == dd_mode_names[DD_MODE_RO] || mode == dd_mode_names[DD_MODE_FAIL]) {
    throw Error(
        fmt::format("{0}: The volume cannot be written: see dedupctl stats {0}", volume.name()));
  }
  for (const int signal : {SIGINT, SIGTERM}) std::signal(signal, [](int) { signalled = 1; });

  const std::filesystem::path directory = state_root() / volume.uuid();
  Lock lock(directory);
  PassReport report;
  {
    Foreground foreground(volume.name());
    foreground.wait_for("the recount", [&] {
      volume.commit();
      return !volume.statistics().flag(DD_STAT_RECOUNT_PENDING);
    });
    foreground.wait_for("another pass", [&] {
      return lock.try_take(Lock::kWaiter) && lock.try_take(Lock::kOwner);
    });
    report = run_pass(volume, directory, IndexMemory(config.memory), config,
                      request.all ? Mode::kAll : Mode::kAsked, foreground);
  }
  if (!request.json) return print_text(request, volume.name(), report);
  print_json({{"name", volume.name()},
              {"examined_blocks", report.examined_blocks},
              {"shared_blocks", report.shared_blocks},
              {"moved_blocks", report.moved_blocks},
              {"data_blocks_used_before", report.used_before},
              {"data_blocks_used", report.used_after},
              {"low_space", report.low_space},
              {"no_room_to_move", report.no_room_to_move},
              {"backlog", backlog_json(report.left)}});
}

}  // namespace dedup::pass
