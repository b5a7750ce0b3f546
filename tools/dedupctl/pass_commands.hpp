// SPDX-License-Identifier: GPL-2.0-or-later
// The commands for background work: optimize, pause, resume, and verify on a running volume.
#pragma once

#include "command.hpp"

namespace dedup {

void add_pass_commands(CLI::App& app, Action& action);
// `arguments` is the whole command line, without the program.
void add_cluster_commands(CLI::App& app, Action& action, const std::vector<const char*>& arguments);

// Whether `verify` was given a running volume, or one of its devices.
bool names_running_volume(const std::string& argument);
ExitStatus verify_running_volume(const std::string& name, const std::optional<std::string>& rate,
                                 bool json);

}  // namespace dedup
