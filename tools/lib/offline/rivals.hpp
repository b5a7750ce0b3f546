// SPDX-License-Identifier: GPL-2.0-or-later
// A claim on a device does not show that the same disk is in use by another path or another host.
#pragma once

#include "disk/volume.hpp"

namespace dedup {

// Why the volume whose map is on `metadata` may be running all the same, or else empty.
std::string rival_fault(const FileDevice& metadata, const dd_super& super);

}  // namespace dedup
