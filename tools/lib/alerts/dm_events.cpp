// SPDX-License-Identifier: GPL-2.0-or-later
#include "alerts/dm_events.hpp"

#include <fcntl.h>
#include <linux/dm-ioctl.h>
#include <poll.h>
#include <sys/ioctl.h>

#include "base/error.hpp"

namespace dedup::alerts {

DmEvents::DmEvents() : control_(open("/dev/" DM_DIR "/" DM_CONTROL_NODE, O_RDWR | O_CLOEXEC)) {
  if (control_ && arm()) return;
  const int code = errno;
  throw SystemError(code, "Cannot wait for the device mapper's events");
}

bool DmEvents::wait(std::chrono::milliseconds patience) {
  pollfd watched{control_.get(), POLLIN, 0};
  if (poll(&watched, 1, static_cast<int>(patience.count())) <= 0) return false;
  arm();
  return true;
}

bool DmEvents::arm() {
  dm_ioctl request{};
  request.version[0] = DM_VERSION_MAJOR;
  request.data_size = sizeof request;
  return ioctl(control_.get(), DM_DEV_ARM_POLL, &request) == 0;
}

}  // namespace dedup::alerts
