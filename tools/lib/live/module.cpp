// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/module.hpp"

#include <dm-dedup/format.h>
#include <fcntl.h>
#include <fmt/format.h>
#include <linux/dm-ioctl.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <sstream>
#include <utility>

#include "base/descriptor.hpp"
#include "base/error.hpp"
#include "sys/mapper.hpp"
#include "sys/sysfs.hpp"

namespace dedup {

std::string loaded_module_version() { return first_line("/sys/module/dm_dedup/version"); }

void refuse_older_module(const std::string& version) {
  std::pair<int, int> release;
  char dot = 0;
  if (!(std::istringstream(version) >> release.first >> dot >> release.second)) return;
  if (release >= std::pair(DD_VERSION_MAJOR, DD_VERSION_MINOR)) return;
  throw Error(
      fmt::format("The loaded module ({}) is older than the tools ({}.{}.{}): reboot, or run "
                  "dedupctl shutdown and modprobe -r dm-dedup, and start the volumes again",
                  version, DD_VERSION_MAJOR, DD_VERSION_MINOR, DD_VERSION_PATCH));
}

// libdevmapper does not say why it could not begin.
bool lacks_right_to_ask() {
  const FileDescriptor control(open("/dev/mapper/control", O_RDWR | O_CLOEXEC));
  // Only root can make the node.
  if (!control && errno == ENOENT) return geteuid() != 0;
  dm_ioctl request{};
  request.version[0] = DM_VERSION_MAJOR;
  request.data_size = sizeof request;
  if (control && ioctl(control.get(), DM_VERSION, &request) == 0) return false;
  return errno == EACCES || errno == EPERM;
}

std::string send_to_module(const std::string& volume, const std::string& message) {
  try {
    return mapper::message(volume, message);
  } catch (const SystemError& error) {
    if (error.code() == EINVAL) refuse_older_module();
    throw;
  }
}

}  // namespace dedup
