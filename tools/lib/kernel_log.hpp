// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <string>

#include "descriptor.hpp"

namespace dedup {

// The module gives its reasons only to the kernel's log. This follows the log from now on.
class KernelLog {
 public:
  KernelLog();

  // The module's latest complaint, as words to append to an error, or else a pointer to dmesg.
  std::string explanation();

 private:
  FileDescriptor log_;
};

}  // namespace dedup
