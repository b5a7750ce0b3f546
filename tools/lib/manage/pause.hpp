// SPDX-License-Identifier: GPL-2.0-or-later
// Holds back the I/O of some devices for a moment.
#pragma once

#include <functional>
#include <string>
#include <vector>

namespace dedup::pool {

// Suspends them all, runs `work`, and resumes them, even if this process is killed meanwhile. One
// that was suspended before stays so. The caller must have no threads.
void while_paused(std::vector<std::string> devices, const std::function<void()>& work);

}  // namespace dedup::pool
