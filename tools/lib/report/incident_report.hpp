// SPDX-License-Identifier: GPL-2.0-or-later
// The incidents as a volume's device has them, and as JSON.
#pragma once

#include <dm-dedup/format.h>

#include "base/json.hpp"
#include "live/incidents.hpp"

namespace dedup {

// None if the device fails the read.
std::optional<std::vector<Incident>> read_stored_incidents(const BlockDevice& metadata,
                                                           const dd_super& super);
Json incidents_json(const std::vector<Incident>& incidents);

}  // namespace dedup
