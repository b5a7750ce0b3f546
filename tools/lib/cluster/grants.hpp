// SPDX-License-Identifier: GPL-2.0-or-later
// Takes groups of the shared device for a member, and gives them back.
#pragma once

#include "cluster/member.hpp"

namespace dedup::cluster {

struct Supplied {
  uint64_t granted = 0;  // groups
  uint64_t returned = 0;
  bool exhausted = false;  // the shared device had too few

  void operator+=(const Supplied& later) {
    granted += later.granted;
    returned += later.returned;
    exhausted = later.exhausted;
  }
};

// The blocks that the setting cluster_free asks for.
uint64_t wanted_room(const pass::Primitives& volume);

// Takes free groups until writes have room for so many blocks.
Supplied supply(Turn& turn, uint64_t room);
// Finishes the grants that were interrupted, adopts orphans, supplies, and returns the empty groups
// that are not needed for that much room.
Supplied tend(Turn& turn, uint64_t room);
// Returns a group, as an orphan if anything is left in it. False if blocks in use are not pinned.
bool give_back(Turn& turn, uint64_t group);

}  // namespace dedup::cluster
