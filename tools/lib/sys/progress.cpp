// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/progress.hpp"

#include <algorithm>
#include <cstdio>

#include "base/text.hpp"

namespace dedup {

ProgressBar::ProgressBar(std::string label, uint64_t total, int fd)
    : label_(std::move(label)), total_(total), fd_(fd), on_terminal_(isatty(fd) != 0) {}

ProgressBar::~ProgressBar() {
  if (drawn_) dprintf(fd_, "\r\033[K");
}

void ProgressBar::set(uint64_t done) {
  done_ = std::min(done, total_);
  if (!on_terminal_ || total_ == 0) return;
  const auto now = std::chrono::steady_clock::now();
  if (now < next_draw_) return;
  next_draw_ = now + std::chrono::milliseconds(100);

  constexpr int kWidth = 30;
  const double share = static_cast<double>(done_) / static_cast<double>(total_);
  const std::string filled(static_cast<size_t>(share * kWidth), '#');
  dprintf(fd_, "\r%s [%-*s] %s\033[K", label_.c_str(), kWidth, filled.c_str(),
          percent_text(done_, total_).c_str());
  drawn_ = true;
}

}  // namespace dedup
