// SPDX-License-Identifier: GPL-2.0-or-later
// When a shared block has been packed or unpacked for one of its addresses, has the others follow.
//
// Why a kill loses nothing: the log says what an address mapped to before the module was asked to
// change that. So whoever reads the log later finds the new place in the map. An entry that is
// wrong costs only a comparison, which the module makes anyway.
//
// If the address has been written again with the same content, its sharers follow it to a copy that
// the index may not keep. So unless the map shows just the moves that were made, their regions
// count as changed.
#pragma once

#include "pack/census.hpp"
#include "pack/records.hpp"

namespace dedup::pass {

// Redirects the sharers of what the log names, and empties it.
void forward_sharers(const Primitives& volume, LinkLog& log, const MapWalker& walker,
                     RegionTable& regions, const Breather& breathe);

// Returns false if some stay behind. Their region must then count as changed, so that the next
// look finds them in the index.
bool share_all(const Primitives& volume, std::span<const Offer> offers);

// What each block of a region maps to; 0 if to nothing.
using Addresses = std::array<PhysicalBlock, kRegionBlocks>;
Addresses addresses_of(const Primitives& volume, uint64_t region);

}  // namespace dedup::pass
