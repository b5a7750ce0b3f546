// SPDX-License-Identifier: GPL-2.0-or-later
// Waits for an event of any mapped device. libdevmapper can wait only for one device at a time.
#pragma once

#include <chrono>

#include "base/descriptor.hpp"

namespace dedup::alerts {

class DmEvents {
 public:
  DmEvents();

  // Returns whether there has been one since this last returned true. Starts and stops count.
  bool wait(std::chrono::milliseconds patience);

 private:
  bool arm();

  FileDescriptor control_;
};

}  // namespace dedup::alerts
