// SPDX-License-Identifier: GPL-2.0-or-later
// The commands for a stopped volume or an image: check, verify, repair, export and rehash.
#pragma once

#include "command.hpp"
#include "offline/metadata.hpp"

namespace dedup {

// `memory` is the option --memory.
OfflineOptions offline_options(const std::optional<std::string>& memory);

void add_offline_commands(CLI::App& app, Action& action);

}  // namespace dedup
