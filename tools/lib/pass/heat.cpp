// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/heat.hpp"

#include <unistd.h>

#include "live/running.hpp"

namespace dedup::pass {

void collect_heat(const Primitives& volume, RegionTable& regions, Seconds now) {
  const Thresholds thresholds = volume.thresholds();
  volume.drain_heat([&](const Heat& heat) {
    if (volume.region(heat.region).blocks == 0) return;
    Region region = regions.get(heat.region);
    add_heat(region, heat, thresholds, now);
    regions.put(heat.region, region);
  });
}

void save_heat(const std::string& name) {
  try {
    const Primitives volume(RunningVolume::open(name).name());
    const std::filesystem::path directory = state_root() / volume.uuid();
    if (access((directory / "regions").c_str(), W_OK) != 0) return;
    Lock lock(directory);
    if (!lock.try_take(Lock::kOwner)) return;
    RegionTable regions(directory, true);
    collect_heat(volume, regions, wall_clock());
  } catch (const std::exception&) {
    return;
  }
}

}  // namespace dedup::pass
