// SPDX-License-Identifier: GPL-2.0-or-later
// rename, new-uuid and destroy.
#pragma once

#include "command.hpp"

namespace dedup {

void add_identity_commands(CLI::App& app, Action& action);

}  // namespace dedup
