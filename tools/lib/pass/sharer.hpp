// SPDX-License-Identifier: GPL-2.0-or-later
// One look at one region: finds its duplicates in the index, and has the kernel share them.
//
// Why passes are exact: a look leaves each block either at its content's canonical, or counted in
// the region's backlog. A canonical gives way only when the kernel has refused it for a block that
// stayed the same meanwhile. Then it no longer holds that content, so it has no sharers that did
// not change too; or the fingerprints collide, and it stays in the list for its own content
// until newer candidates push it out.
#pragma once

#include "pass/index.hpp"
#include "pass/primitives.hpp"

namespace dedup::pass {

// How often a pass comes back to blocks that were being written.
inline constexpr int kBusyRetries = 3;

struct Look {
  uint64_t examined = 0;
  uint64_t shared = 0;
};

// Updates the index, and the backlog in `region`.
Look share_region(const Primitives& volume, Index& index, uint64_t number, Region& region,
                  const Circumstances& circumstances);
// The same for the fingerprints of the lap's part. It keeps no history, so no block has to rest,
// and it sees no whole runs. Of the backlog it sets only `declined` and `busy`.
Look share_part(const Primitives& volume, Index& index, const Lap& lap, uint64_t number,
                Region& region, const Circumstances& circumstances);
// Takes the blocks that a move has freed out of the index, or their data would pass for duplicates.
void forget_moved(Index& index, const std::vector<Mapping>& before);

}  // namespace dedup::pass
