// SPDX-License-Identifier: GPL-2.0-or-later
// The groups of commands, each in a file of its name.
#pragma once

#include "command.hpp"

namespace dedup {

void add_setup_commands(CLI::App& app, Action& action);
void add_query_commands(CLI::App& app, Action& action);
void add_setting_commands(CLI::App& app, Action& action);
void add_range_command(CLI::App& app, Action& action);
void add_watch_commands(CLI::App& app, Action& action);
void add_estimate_command(CLI::App& app, Action& action);
void add_change_commands(CLI::App& app, Action& action);
void add_disk_commands(CLI::App& app, Action& action);
void add_adopt_commands(CLI::App& app, Action& action);
void add_inspect_commands(CLI::App& app, Action& action);
void add_help_command(CLI::App& app, Action& action);

}  // namespace dedup
