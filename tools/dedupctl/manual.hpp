// SPDX-License-Identifier: GPL-2.0-or-later
// The parts of the manual pages that the program knows itself, as roff. packaging/man has the rest.
#pragma once

#include "command.hpp"

namespace dedup {

// Every command, with its arguments and options.
std::string commands_manual(const CLI::App& app);
// The settings and the counters.
std::string tables_manual();

}  // namespace dedup
