// SPDX-License-Identifier: GPL-2.0-or-later
// What `dedupctl cluster` runs.
#pragma once

#include "cluster/options.hpp"

namespace dedup::cluster {

// Prints the outcome, and returns the exit status.
int run_command(const Options& options);

}  // namespace dedup::cluster
