// SPDX-License-Identifier: GPL-2.0-or-later
// The first part of a reversal: brings each distinct block home, to the address of one of the
// logical blocks that map to it.
#pragma once

#include "adopt/working_map.hpp"
#include "offline/metadata.hpp"

namespace dedup::adopt {

struct ReversalOptions : OfflineOptions {
  std::optional<uint64_t> data_bytes{};  // only so much of the volume is kept
  Zeroer zeroer{};                       // by default, zeros are written like any block
  uint64_t checkpoint_blocks = 1 << 18;  // of filling, which an interruption may have to repeat
};

struct Workspace {
  BlockDevice& data;
  BlockDevice& tables;  // the same, unless the volume has a metadata device
  Mark& mark;
  const ReversalOptions& options;
};

// How many more free blocks the reversal would need, with all packs unpacked.
uint64_t missing_room(const Workspace& space, WorkingMap& map);

// Reads the map, and ends the round that an interruption has left.
std::unique_ptr<WorkingMap> take_up_map(const Workspace& space);

// Afterwards a block is away from home only if none but reserved logical blocks map to it, and the
// stash's block is free.
void gather(const Workspace& space, WorkingMap& map);

}  // namespace dedup::adopt
