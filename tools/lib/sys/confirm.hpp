// SPDX-License-Identifier: GPL-2.0-or-later
// Asks before something that destroys data or cannot be undone.
#pragma once

#include <string>

namespace dedup {

// What happens with neither --yes nor a terminal to ask on.
enum class Unattended {
  kRefuse,
  kProceed,  // for a command that scripts already run without --yes
};

// Shows `consequence`, such as "v: This destroys all its data", and returns once the user has
// agreed. Otherwise it throws. `yes` is the option --yes, with which it asks nothing.
void confirm(const std::string& consequence, bool yes, Unattended unattended = Unattended::kRefuse);

}  // namespace dedup
