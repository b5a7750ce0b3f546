// SPDX-License-Identifier: GPL-2.0-or-later
// Changes a salvaged header to suit devices that are not as the volume left them.
#pragma once

#include "repair/salvage.hpp"

namespace dedup {

// Gives both devices an age that no earlier copy of either fits, so that none is taken by mistake.
void renew_age(SalvagedHeader& salvaged);

// Lowers the devices' sizes to what they are. Throws if no volume can have those.
void fit_sizes(SalvagedHeader& salvaged, DevicePair devices);

}  // namespace dedup
