// SPDX-License-Identifier: GPL-2.0-or-later
// The shell's completion, from the definitions of the commands and the table of settings.
#pragma once

#include "command.hpp"

namespace dedup {

// What the last of the words after "dedupctl" could become. Nothing, where a path belongs.
std::vector<std::string> completions(const CLI::App& app, const std::vector<std::string>& words);

}  // namespace dedup
