// SPDX-License-Identifier: GPL-2.0-or-later
// The rest of a reversal, once each distinct block is at home: the copies, the holes, and the
// places that the reversal itself has been using.
#pragma once

#include "adopt/gather.hpp"

namespace dedup::adopt {

// Lists what belongs in the places that are still in use, fills the stash, and enters kFilling.
void write_ending(const Workspace& space, WorkingMap& map);
// Gives each free block its content, and enters kEnding, which needs no map.
void fill_free_blocks(const Workspace& space, WorkingMap& map);
// Carries that list out, and replaces the mark with the content's first sector. Returns false if
// that has been lost, and zeros have taken its place.
bool run_ending(const Workspace& space);

// The stash of a reversal that was interrupted after that.
std::optional<Stash> find_final_stash(const BlockDevice& device);
void clear_stash(BlockDevice& device, Stash stash);

}  // namespace dedup::adopt
