// SPDX-License-Identifier: GPL-2.0-or-later
#include "rivals.hpp"

#include <fmt/format.h>

#include "error.hpp"
#include "running.hpp"

namespace dedup {
namespace {

// A writer keeps its superblock from looking clean, except while it is suspended.
std::optional<std::string> running_twin(const FileDevice& metadata, const dd_super& super) {
  const bool looks_stopped = is_clean(probe_header(metadata).header.super);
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
  if (const auto twin = metadata.is_image() ? std::nullopt : running_twin(metadata, super)) {
    return fmt::format("The running volume '{}' has the same UUID, and may be on the same disk",
                       *twin);
  }
  return {};
}

}  // namespace dedup
