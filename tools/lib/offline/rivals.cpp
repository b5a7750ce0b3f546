// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/rivals.hpp"

#include <fmt/format.h>

#include "base/error.hpp"
#include "disk/owner.hpp"
#include "live/running.hpp"

namespace dedup {
namespace {

// A writer keeps its superblock from looking clean, except while it is suspended.
std::optional<std::string> running_twin(const dd_super& super, bool looks_stopped) {
  try {
    for (const RunningVolume& volume : RunningVolume::all()) {
      if (volume.is_read_only() || (looks_stopped && !volume.is_suspended())) continue;
      if (volume.send("uuid").starts_with(uuid_text(super))) return volume.name();
    }
  } catch (const Error&) {
    // A rescue system may have no device mapper, and then nothing is running.
    return std::nullopt;
  }
  return std::nullopt;
}

}  // namespace

std::string rival_fault(const FileDevice& metadata, const dd_super& super) {
  // A superblock that a repair has salvaged never says that it is clean.
  const bool looks_stopped = is_clean(probe_header(metadata).header.super);
  if (const auto twin = metadata.is_image() ? std::nullopt : running_twin(super, looks_stopped)) {
    return fmt::format("The running volume '{}' has the same UUID, and may be on the same disk",
                       *twin);
  }
  return looks_stopped ? "" : owner_fault(metadata, super);
}

}  // namespace dedup
