// SPDX-License-Identifier: GPL-2.0-or-later
// Supervises work that a person waits for: a progress bar, and an end at SIGINT or SIGTERM.
#pragma once

#include "runner/pass.hpp"
#include "sys/progress.hpp"

namespace dedup::pass {

class Foreground final : public Supervisor {
 public:
  // `moving` names Activity::kDefragmenting.
  explicit Foreground(const Primitives& volume, const char* moving = "Defragmenting");

  // Waits for the recount, and for a running pass to give way. Returns the volume's folder.
  std::filesystem::path take_volume();

  void step(Activity activity, uint64_t done, uint64_t total) override;
  bool is_idle() override { return true; }
  void note(const std::string& message) override;

 private:
  void wait_for(const std::string& what, const std::function<bool()>& is_over);

  const Primitives& volume_;
  const char* moving_;
  std::optional<Lock> lock_;
  Activity activity_ = Activity::kIdle;
  uint64_t total_ = 0;
  std::optional<ProgressBar> bar_;
};

// A line of a summary.
void print_row(std::string_view label, const std::string& text);

}  // namespace dedup::pass
