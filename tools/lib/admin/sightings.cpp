// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/sightings.hpp"

#include <algorithm>
#include <cstring>

#include "base/error.hpp"
#include "live/running.hpp"
#include "sys/sysfs.hpp"

namespace dedup {

bool Sighting::is_below_another_layer() const {
  if (!volumes_running_on(number).empty()) return false;
  if (tenancy.layer) return true;
  // Another scan may be starting it at this moment.
  return std::ranges::any_of(holder_uuids(number), [](const std::string& holder) {
    return !holder.starts_with(kMapperUuidPrefix);
  });
}

std::optional<Sighting> sight(const std::string& path) {
  const FileDevice device(path, Access::kPeek);
  if (device.is_image()) throw Error(path + ": This is not a block device: see losetup");
  Block first{};
  if (device.blocks() != 0) device.read(PhysicalBlock(0), first);
  if (memcmp(first.data(), DD_SUPER_MAGIC, sizeof(dd_super::magic)) != 0) return std::nullopt;
  const HeaderProbe probe = probe_header(device);
  return Sighting{device_path(device.number()), device.number(), probe,
                  judge_tenancy(device, probe.header)};
}

std::vector<Sighting> sight_among(const std::vector<std::string>& paths) {
  std::vector<Sighting> found;
  for (const std::string& path : paths) {
    try {
      const auto sighting = sight(path);
      if (sighting && !sighting->is_below_another_layer()) found.push_back(*sighting);
    } catch (const Error&) {
      continue;  // such as a drive with no medium
    }
  }
  return found;
}

std::vector<Sighting> sight_all() { return sight_among(readable_block_devices()); }

}  // namespace dedup
