// SPDX-License-Identifier: GPL-2.0-or-later
#include "shrink/trim.hpp"

#include <fmt/format.h>

#include <sstream>

#include "live/writable.hpp"
#include "shrink/tail.hpp"
#include "sys/interruption.hpp"
#include "sys/progress.hpp"
#include "sys/sysfs.hpp"

namespace dedup::shrink {
namespace {

void require_discards(const RunningVolume& volume) {
  const FileDevice device(volume.devices().data, Access::kPeek);
  std::filesystem::path folder = sysfs_folder(device.number());
  if (first_number(folder / "partition") != 0) folder /= "..";
  if (first_number(folder / "queue/discard_max_bytes") != 0) return;
  throw Error(fmt::format("{}: Its data device, {}, takes no discards, so there is nothing to trim",
                          volume.name(), device.name()));
}

uint64_t free_blocks(const RunningVolume& running, const pass::Primitives& volume) {
  if (const auto member = running.membership()) return member->writable_blocks;
  const dd_geometry geometry = running.sizes();
  return dd_capacity(&geometry, DD_USE_DATA) - use_beyond(volume, PhysicalBlock(0)).blocks();
}

}  // namespace

uint64_t trim_volume(const RunningVolume& volume, bool dry_run) {
  refuse_read_only(volume);
  require_discards(volume);
  volume.await_changeable();
  const pass::Primitives primitives(volume.name());
  if (dry_run) return free_blocks(volume, primitives);
  // What has just been discarded above is free only after this.
  primitives.commit();

  const Interruptible interruptible;
  ProgressBar bar("Trimming", volume.sizes().data_blocks);
  uint64_t total = 0;
  uint64_t from = 0;
  do {
    check_interruption();
    const std::string reply = volume.send(fmt::format("trim {}", from));
    std::istringstream words(reply);
    std::string word;
    uint64_t blocks = 0;
    if (!(words >> word >> blocks >> word >> from)) reject_reply(reply);
    total += blocks;
    bar.set(from);
  } while (from != 0);
  return total;
}

}  // namespace dedup::shrink
