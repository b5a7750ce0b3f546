// SPDX-License-Identifier: GPL-2.0-or-later
// The parts of a dump that grow with the volume. Each takes constant memory.
#pragma once

#include "dump/lines.hpp"
#include "offline/metadata.hpp"

namespace dedup::dump {

// Each group that has been used, and then its counts.
void put_groups(Lines& lines, const Metadata& metadata);
// Its pages, a member's ledger, and its extents.
void put_map(Lines& lines, const Metadata& metadata);

}  // namespace dedup::dump
