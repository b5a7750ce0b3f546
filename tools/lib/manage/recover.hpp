// SPDX-License-Identifier: GPL-2.0-or-later
// Makes disks of the data whose records are lost.
#pragma once

#include "pool/pool.hpp"

namespace dedup::pool {

// Gives up the table's lost records first. Returns the new disks' names. `yes` is for confirm().
std::vector<std::string> recover_disks(Pool& pool, bool yes);

}  // namespace dedup::pool
