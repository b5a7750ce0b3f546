// SPDX-License-Identifier: GPL-2.0-or-later
// The volume that an adoption makes. It follows from the sizes alone, so a second run makes the
// same.
#pragma once

#include <dm-dedup/validate.h>

#include "adopt/moves.hpp"

namespace dedup::adopt {

// The smallest device on which that much content always fits, even if no two blocks are equal.
uint64_t device_blocks_needed(uint64_t content_blocks, bool is_split);
// The other way round, in whole MiB.
uint64_t most_content_blocks(uint64_t device_blocks, bool is_split);

// Each block stays where it is, unless that is no place for data. Those take the first usable
// blocks after the content, in order.
MoveSet moves_out_of_the_way(const dd_geometry& geometry, uint64_t content_blocks);

// Writes the map, the counts and the directory, with no flush, and puts their sums into `super`.
// There are no fingerprints yet.
void write_tables(BlockDevice& device, dd_super& super, uint64_t content_blocks,
                  bool show_progress);

}  // namespace dedup::adopt
