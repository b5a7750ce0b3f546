// SPDX-License-Identifier: GPL-2.0-or-later
// Turns the signals that ask a program to end into an error, so that it can clear up first.
#pragma once

#include <array>
#include <csignal>

namespace dedup {

// While this lives, the first such signal only ends a system call that waits. The second kills.
class Interruptible {
 public:
  Interruptible();
  Interruptible(const Interruptible&) = delete;
  Interruptible& operator=(const Interruptible&) = delete;
  ~Interruptible();

 private:
  static constexpr std::array kSignals{SIGINT, SIGTERM, SIGHUP};

  std::array<struct sigaction, kSignals.size()> before_{};
};

// Throws, once, if such a signal has come.
void check_interruption();

}  // namespace dedup
