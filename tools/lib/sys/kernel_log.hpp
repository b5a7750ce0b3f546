// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/descriptor.hpp"

namespace dedup {

// The module gives its reasons only to the kernel's log. This follows the log from now on.
class KernelLog {
 public:
  KernelLog();

  // The module's latest complaint, as words to append to an error, or else a pointer to dmesg.
  std::string explanation();
  // What follows these words in the latest complaint that begins with them.
  std::optional<std::string> complaint_after(const std::string& words);

 private:
  void catch_up();

  FileDescriptor log_;
  std::vector<std::string> complaints_;
};

}  // namespace dedup
