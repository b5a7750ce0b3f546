// SPDX-License-Identifier: GPL-2.0-or-later
// The daemon's thread that keeps a cluster's member supplied with space, even while passes are
// paused.
#pragma once

#include <thread>

#include "cluster/attachment.hpp"
#include "pass/pacer.hpp"

namespace dedup::pass {

class Commons;

class Supplier {
 public:
  Supplier(std::string name, const Commons& commons);

 private:
  void serve(const std::stop_token& stop);
  void look();
  uint64_t room_wanted(const Primitives& volume, Clock::time_point now);

  const std::string name_;
  const Commons& commons_;
  std::optional<cluster::Attachment> attachment_;
  uint64_t last_used_ = 0;
  uint64_t last_written_ = 0;
  Clock::time_point last_look_;
  double blocks_per_second_ = 0;  // the fastest of late
  Clock::time_point next_tending_;
  Clock::time_point next_supply_;
  std::string last_complaint_;
  std::jthread thread_;  // last, so that it ends first
};

}  // namespace dedup::pass
