// SPDX-License-Identifier: GPL-2.0-or-later
// Carries out a plan of `resize`. If it is killed or throws, the same request finishes it.
#pragma once

#include "shrink/plan.hpp"

namespace dedup::shrink {

void carry_out(const RunningVolume& volume, const Plan& plan);

}  // namespace dedup::shrink
