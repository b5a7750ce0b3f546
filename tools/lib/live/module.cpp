// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/module.hpp"

#include <dm-dedup/format.h>
#include <fmt/format.h>

#include <sstream>
#include <utility>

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

std::string send_to_module(const std::string& volume, const std::string& message) {
  try {
    return mapper::message(volume, message);
  } catch (const SystemError& error) {
    if (error.code() == EINVAL) refuse_older_module();
    throw;
  }
}

}  // namespace dedup
