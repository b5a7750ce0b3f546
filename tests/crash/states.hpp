// SPDX-License-Identifier: GPL-2.0-or-later
// Builds the states that a power cut could leave during a recording.
#pragma once

#include "random.hpp"
#include "recording.hpp"

namespace crash {

// Which of the unflushed sectors reached the medium.
struct Survivors {
  std::string strategy;
  std::vector<bool> sectors;  // of each unflushed write in turn
};

// Moves forward through a recording, which must outlive it.
class Timeline {
 public:
  Timeline(Disks start, const Recording& recording);

  void advance_to(Time cut);
  // Issued, and not yet sure to be on the medium.
  const std::vector<DeviceWrite>& unflushed() const { return unflushed_; }

  Survivors none() const;
  Survivors all() const;
  // Bit i of `mask` keeps the whole of unflushed write i.
  Survivors whole_writes(uint64_t mask) const;
  // By one of several strategies, since an even draw hardly ever keeps or loses a whole class.
  Survivors draw(Random& random) const;

  // Valid until the timeline advances.
  Disks state(const Survivors& survivors) const;

 private:
  template <typename Keep>
  Survivors select(std::string strategy, Keep keep) const;
  Survivors draw_by_kind(Random& random) const;

  const Recording& recording_;
  Disks settled_;
  std::vector<bool> is_settled_;  // by write
  // Issued and not in settled_. That includes a durable write behind one that is not.
  std::vector<DeviceWrite> unsettled_;
  std::vector<DeviceWrite> unflushed_;
  Time cut_ = 0;
};

}  // namespace crash
