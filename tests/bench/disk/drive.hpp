// SPDX-License-Identifier: GPL-2.0-or-later
// The mechanics of a 500 GB, 7200 rpm drive with its write cache off, in seconds of any clock.
// docs/benchmarks.md sets it beside a data sheet.
#pragma once

#include <cstdint>
#include <list>

namespace disk {

inline constexpr uint64_t kCapacity = 500'000'000'000;

struct Command {
  uint64_t offset;
  uint64_t bytes;
  bool write;
  double arrival;
};

class Drive {
 public:
  // Takes the next command out of a queue that is in order of arrival, and not empty: of those
  // that have come by the time it is free, the one whose data it can reach first.
  const Command* serve(std::list<const Command*>& queue);
  // When the last command served ends.
  double free_at() const { return free_at_; }

 private:
  bool continues_read(const Command& command) const;
  double transfer_start(const Command& command) const;

  double free_at_ = 0;
  uint64_t head_ = 0;
  bool reading_ahead_ = false;
};

}  // namespace disk
