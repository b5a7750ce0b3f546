// SPDX-License-Identifier: GPL-2.0-or-later
// Reading files without changing their access times.
#pragma once

#include <string>

#include "base/descriptor.hpp"

namespace dedup {

struct QuietFile {
  FileDescriptor file;  // none after a failure, which errno tells
  bool keeps_time;
};

// Only its owner and root may ask the kernel to leave a file's time alone.
QuietFile open_quietly(const std::string& path, int flags);

// So anyone else makes all mounts read-only for this process, for good, if the host allows user
// namespaces. The process must have one thread. One with capabilities would lose them, and is left.
void see_mounts_read_only();

}  // namespace dedup
