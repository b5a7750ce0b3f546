// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/interruption.hpp"

#include "base/error.hpp"

namespace dedup {
namespace {

volatile std::sig_atomic_t is_interrupted = 0;

}  // namespace

Interruptible::Interruptible() {
  struct sigaction action {};
  action.sa_handler = [](int) { is_interrupted = 1; };
  action.sa_flags = SA_RESETHAND;
  for (size_t i = 0; i < kSignals.size(); ++i) {
    sigaction(kSignals[i], nullptr, &before_[i]);
    // As under nohup.
    if (before_[i].sa_handler != SIG_IGN) sigaction(kSignals[i], &action, nullptr);
  }
}

Interruptible::~Interruptible() {
  for (size_t i = 0; i < kSignals.size(); ++i) sigaction(kSignals[i], &before_[i], nullptr);
}

void check_interruption() {
  if (is_interrupted == 0) return;
  is_interrupted = 0;
  throw Error("Interrupted by a signal");
}

}  // namespace dedup
