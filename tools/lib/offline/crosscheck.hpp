// SPDX-License-Identifier: GPL-2.0-or-later
// Compares the grants, pins, holds and references of a cluster's members, in bounded memory.
#pragma once

#include "offline/check.hpp"

namespace dedup {

// Blocks of the shared device. None of these is damage.
struct SharingFigures {
  uint64_t used = 0;  // by any member, each counted once
  uint64_t unowned_borrowed =
      0;                     // borrowed in groups that nobody owns, until a member adopts those
  uint64_t unheld_pins = 0;  // pinned, though nobody holds them and their owner maps them no more
  uint64_t unused_holds =
      0;  // borrowed by a member that does not map them, once for each such member
};

// Messages call each member by its metadata device.
SharingFigures crosscheck(const std::vector<Metadata>& members, const OfflineOptions& options,
                          DamageList& damage);

}  // namespace dedup
