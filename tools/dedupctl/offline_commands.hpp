// SPDX-License-Identifier: GPL-2.0-or-later
// The commands for a stopped volume or an image: check, verify, repair, export and rehash.
#pragma once

#include "command.hpp"

namespace dedup {

void add_offline_commands(CLI::App& app, Action& action);

}  // namespace dedup
