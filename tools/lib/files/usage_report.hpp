// SPDX-License-Identifier: GPL-2.0-or-later
// What `du` prints.
#pragma once

#include "files/usage.hpp"

namespace dedup::files {

// Without the paths that have an error.
std::string usage_text(const UsageReport& report);
std::string usage_json(const UsageReport& report);

}  // namespace dedup::files
