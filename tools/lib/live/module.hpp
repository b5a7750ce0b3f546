// SPDX-License-Identifier: GPL-2.0-or-later
// The loaded module. An upgrade leaves the older one loaded for as long as a volume runs, so what
// that module can do goes on working, such as stopping a volume or giving a member space. What it
// cannot do fails with one message.
#pragma once

#include <string>

namespace dedup {

// Such as "0.2.0"; empty if the module is not loaded.
std::string loaded_module_version();

// For when the module has not done as expected. Throws if its age explains that.
void refuse_older_module(const std::string& version = loaded_module_version());

// Whether the device mapper refuses this process, as it does all without CAP_SYS_ADMIN.
bool lacks_right_to_ask();

// Returns the reply. Any other refusal than an older module's throws a SystemError.
std::string send_to_module(const std::string& volume, const std::string& message);

}  // namespace dedup
