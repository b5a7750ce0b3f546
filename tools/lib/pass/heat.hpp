// SPDX-License-Identifier: GPL-2.0-or-later
// Moves the module's access counters, which end with the volume, to the table of regions.
#pragma once

#include "pass/state.hpp"

namespace dedup::pass {

// The caller owns the Lock of the table's folder.
void collect_heat(const Primitives& volume, RegionTable& regions, Seconds now);
// For a volume or a daemon that is about to stop. It does nothing if no pass has ever run, if one
// is running and so collects them itself, or if anything is in the way: they are only hints.
void save_heat(const std::string& name);

}  // namespace dedup::pass
