// SPDX-License-Identifier: GPL-2.0-or-later
// Serves a device over NBD, and writes what its client does as an FIU trace.
#pragma once

#include <string>

namespace dedup::bench {

struct RecordOptions {
  std::string device;
  // A new file, or "-" for standard output.
  std::string trace;
  std::string socket;
};

// Returns when the last client has disconnected. A signal or a failure to write ends the trace
// early, but never takes the device away from a client.
void record_trace(const RecordOptions& options);

}  // namespace dedup::bench
