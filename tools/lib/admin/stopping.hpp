// SPDX-License-Identifier: GPL-2.0-or-later
// Stops volumes, and finds out whether all that they held has reached their devices.
#pragma once

#include <optional>
#include <string>
#include <vector>

namespace dedup {

// Refuses a volume in use, and any device that is no dedup volume. If the volume has stopped but
// what was not flushed may be lost, it returns a message that says why.
std::optional<std::string> stop_volume(const std::string& name);

// Stops the upper volumes of a stack first. Returns those messages, and why each volume that
// remains could not be stopped.
std::vector<std::string> stop_all_volumes();

}  // namespace dedup
