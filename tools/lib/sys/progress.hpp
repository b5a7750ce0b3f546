// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <unistd.h>

#include <chrono>
#include <cstdint>
#include <string>

namespace dedup {

// Draws on a terminal and nowhere else, and erases itself at the end. For one thread.
class ProgressBar {
 public:
  ProgressBar(std::string label, uint64_t total, int fd = STDERR_FILENO);
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar();

  // Cheap enough to call for every block.
  void set(uint64_t done);
  void advance(uint64_t amount = 1) { set(done_ + amount); }

 private:
  std::string label_;
  uint64_t total_;
  uint64_t done_ = 0;
  int fd_;
  bool on_terminal_;
  bool drawn_ = false;
  std::chrono::steady_clock::time_point next_draw_;
};

}  // namespace dedup
