// SPDX-License-Identifier: GPL-2.0-or-later
#include "commands.hpp"

namespace dedup {

void add_adopt_commands(CLI::App& /*app*/, Action& /*action*/) {}

}  // namespace dedup
