// SPDX-License-Identifier: GPL-2.0-or-later
#include "daemon/foreground.hpp"

#include <fmt/format.h>

#include <csignal>
#include <thread>

#include "base/text.hpp"

namespace dedup::pass {
namespace {

volatile std::sig_atomic_t signalled = 0;

}  // namespace

Foreground::Foreground(const Primitives& volume, const char* moving)
    : volume_(volume), moving_(moving) {
  for (const int signal : {SIGINT, SIGTERM}) std::signal(signal, [](int) { signalled = 1; });
}

std::filesystem::path Foreground::take_volume() {
  const std::string mode = volume_.statistics().mode();
  if (mode == dd_mode_names[DD_MODE_RO] || mode == dd_mode_names[DD_MODE_FAIL]) {
    throw Error(
        fmt::format("{0}: The volume cannot be written: see dedupctl stats {0}", volume_.name()));
  }
  std::filesystem::path directory = state_root() / volume_.uuid();
  Lock& lock = lock_.emplace(directory);
  wait_for("the recount", [&] {
    volume_.commit();
    return !volume_.statistics().flag(DD_STAT_RECOUNT_PENDING);
  });
  wait_for("another pass",
           [&] { return lock.try_take(Lock::kWaiter) && lock.try_take(Lock::kOwner); });
  return directory;
}

void Foreground::step(Activity activity, uint64_t done, uint64_t total) {
  if (signalled != 0)
    throw Interrupted(volume_.name() + ": Interrupted: the next pass goes on from here");
  if (activity == Activity::kIdle) return;
  if (std::exchange(activity_, activity) != activity || total_ != total || !bar_) {
    const std::array labels{"", "Sharing", moving_, "Scrubbing", "Packing", "Unpacking"};
    bar_.emplace(labels.at(static_cast<size_t>(activity)), total_ = total);
  }
  bar_->set(done);
}

void Foreground::note(const std::string& message) {
  bar_.reset();
  fmt::print(stderr, "dedupctl: {}\n", printable(message));
}

// Says what it waits for, unless that is soon over.
void Foreground::wait_for(const std::string& what, const std::function<bool()>& is_over) {
  for (int polls = 0; !is_over(); ++polls) {
    step(Activity::kIdle, 0, 0);
    if (polls == 40) note(volume_.name() + ": Waiting for " + what);
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  }
}

void print_row(std::string_view label, const std::string& text) {
  fmt::print("{:<14}{}\n", label, printable(text));
}

}  // namespace dedup::pass
