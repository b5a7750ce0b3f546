// SPDX-License-Identifier: GPL-2.0-or-later
// What an installed system needs: scan, shutdown, autostart, autoextend, test-notify, --version,
// and hidden commands for udev, systemd, the initramfs, the manual pages and the shell's
// completion.
#pragma once

#include "command.hpp"

namespace dedup {

void add_system_commands(CLI::App& app, Action& action);

}  // namespace dedup
