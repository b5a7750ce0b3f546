// SPDX-License-Identifier: GPL-2.0-or-later
// Discards a running volume's free space on its data device, so that a thin one gets it back.
#pragma once

#include "live/running.hpp"

namespace dedup::shrink {

// Returns how many blocks it has discarded or, with `dry_run`, how many are free. It waits for a
// recount, and throws if the device takes no discards.
uint64_t trim_volume(const RunningVolume& volume, bool dry_run);

}  // namespace dedup::shrink
