// SPDX-License-Identifier: GPL-2.0-or-later
// How dedupd tells others that it is at work on a volume, or why it cannot be. Its folder may be
// full or read-only, so the signal is a byte-range lock on that folder: where the lock starts gives
// the volume and the cause, and its length the time. It needs no space, and ends with the process.
#pragma once

#include <chrono>
#include <string>

#include "base/descriptor.hpp"

namespace dedup::pass {

// For one thread. Nothing here throws.
class Beacon {
 public:
  using Time = std::chrono::steady_clock::time_point;

  // No step of the work takes this long.
  static constexpr std::chrono::minutes kLongestSilence{15};

  // The name for the daemon as a whole, which no volume can have.
  static constexpr const char* kAllVolumes = "";

  explicit Beacon(std::string name);
  Beacon(const Beacon&) = delete;
  Beacon& operator=(const Beacon&) = delete;
  ~Beacon();

  // Says that the work goes on. Cheap enough to call at every step.
  void beat();
  // An error's message, or empty once there is none. If there is room, it is also written down.
  void set_obstacle(const std::string& message);

  // Why dedupd cannot work on this volume. Empty if it can, or is not running.
  static std::string read_obstacle(const std::string& name,
                                   Time now = std::chrono::steady_clock::now());

 private:
  void show();

  std::string name_;
  std::string obstacle_;
  Time shown_at_;
  FileDescriptor folder_;
};

}  // namespace dedup::pass
