// SPDX-License-Identifier: GPL-2.0-or-later
// Ends the holds that nothing uses, and the pins that nobody needs.
#pragma once

#include "cluster/member.hpp"
#include "pass/pass.hpp"

namespace dedup::cluster {

// Release, in a foreign group. etcd's holder sets then say what the ledger says. Returns how many.
uint64_t collect_holds(Turn& turn, uint64_t group);
// Unpin, in an own group. A member that is not active withdraws even what it maps.
uint64_t collect_pins(Turn& turn, uint64_t group);

struct Collected {
  uint64_t released = 0;
  uint64_t unpinned = 0;
};

// The caller owns the volume's pass::Lock, so no link is about to be made.
class Collector {
 public:
  // Others' releases do not show here, so every group is looked at once in so many runs.
  static constexpr uint64_t kRotation = 60;

  // Looks at the groups that have changed since its last run, and at some of the rest.
  Collected run(Member& member, pass::Supervisor& supervisor);

 private:
  Groups seen_;
  uint64_t runs_ = 0;
};

}  // namespace dedup::cluster
