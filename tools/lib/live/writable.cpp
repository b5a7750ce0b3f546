// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/writable.hpp"

#include <fmt/format.h>

#include "base/error.hpp"

namespace dedup {

std::string why_unwritable(const RunningVolume& volume) {
  const RunningVolume now = RunningVolume::open(volume.name());
  if (!now.is_read_only()) return "an error has ended writing, see dedupctl health " + now.name();
  const std::string mode = now.status().mode;
  if (mode == dd_mode_names[DD_MODE_RO] || mode == dd_mode_names[DD_MODE_FAIL]) {
    return "it is read-only, so stop it and start it for writing";
  }
  return fmt::format("it has been set read-only, which blockdev --setrw /dev/mapper/{} undoes",
                     now.name());
}

void refuse_read_only(const RunningVolume& volume) {
  if (!volume.is_read_only()) return;
  throw Error(
      fmt::format("{}: The volume cannot be written: {}", volume.name(), why_unwritable(volume)));
}

}  // namespace dedup
