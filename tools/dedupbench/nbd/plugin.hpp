// SPDX-License-Identifier: GPL-2.0-or-later
// What `dedupbench record` and its nbdkit plugin agree on. The plugin inherits the open device, and
// a pipe for the trace. Once nobody reads that, it only serves the device.
#pragma once

#include <string_view>

namespace dedup::nbd {

// It sends the first when the socket is ready, and the second for each client that connects.
inline constexpr std::string_view kFirstLine =
    "# time_ns pid process sector sectors R|W major minor md5\n";
inline constexpr std::string_view kClientLine = "# a client has connected\n";

}  // namespace dedup::nbd
