// SPDX-License-Identifier: GPL-2.0-or-later
// Logical volumes, through the program lvm.
#pragma once

#include <cstdint>
#include <string>

namespace dedup::alerts {

bool is_logical_volume(const std::string& path);
// Extends it to at least this size, or by what its volume group has left. Throws if it gains
// nothing. It writes to no filesystem, since that may be on the volume that is full.
void extend_logical_volume(const std::string& path, uint64_t bytes);
// Makes up for that afterwards. Returns whether it could.
bool back_up_volume_group(const std::string& path);

}  // namespace dedup::alerts
