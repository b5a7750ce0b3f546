// SPDX-License-Identifier: GPL-2.0-or-later
// Why a running volume takes no change.
#pragma once

#include <string>

#include "live/running.hpp"

namespace dedup {

// The cause and its cure, to follow "cannot be written: ".
std::string why_unwritable(const RunningVolume& volume);
// Throws if the volume is marked read-only, by its start or by blockdev --setro.
void refuse_read_only(const RunningVolume& volume);

}  // namespace dedup
