// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/locate.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <filesystem>

#include "admin/roster.hpp"
#include "admin/setup.hpp"
#include "admin/sightings.hpp"
#include "base/error.hpp"
#include "live/running.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

bool is_file_or_device(const std::string& path) {
  std::error_code error;
  const auto status = std::filesystem::status(path, error);
  return std::filesystem::is_regular_file(status) || std::filesystem::is_block_file(status);
}

// The tables show a volume that has lost its superblocks, and that a repair may be meant for.
bool holds_volume(const std::string& path) {
  if (const auto number = block_device_at(path); number && is_suspended(*number)) return false;
  try {
    const FileDevice device(path, Access::kPeek);
    return probe_header(device).copies_with_magic != 0 || has_volume_tables(device);
  } catch (const Error&) {
    return false;
  }
}

std::string only_one(const std::vector<std::string>& paths, const std::string& name) {
  if (paths.size() == 1) return paths.front();
  if (paths.empty()) throw Error(name + ": The volume's data device is missing: see dedupctl scan");
  throw Error(fmt::format("{}: The name may mean {}: give the device instead", name,
                          fmt::join(paths, " or ")));
}

std::vector<std::string> labels_of(const std::string& family, const std::vector<Sighting>& all) {
  std::vector<std::string> paths;
  for (const Sighting& each : all) {
    if (each.is_usable() && !each.has_map() && each.uuid() == family) paths.push_back(each.path);
  }
  return paths;
}

std::optional<DevicePaths> find_stopped(const std::string& name) {
  const std::vector<Sighting> all = sight_all();
  const std::optional<roster::Entry> entry = roster::find_name(name);
  const Sighting* found = nullptr;
  std::vector<std::string> paths;
  for (const Sighting& each : all) {
    if (!each.has_map() || (each.super().name != name && !(entry && entry->uuid == each.uuid())))
      continue;
    found = &each;
    paths.push_back(each.path);
  }
  if (found == nullptr) return std::nullopt;
  const std::string path = only_one(paths, name);
  if (found->super().role == DD_ROLE_BOTH) return DevicePaths{path, std::nullopt};
  return DevicePaths{only_one(labels_of(found->family(), all), name), path};
}

[[noreturn]] void refuse_running(const std::string& name, const DevicePaths& devices) {
  throw Error(fmt::format(
      "{0}: The volume is running, on {1}. This command needs it stopped: see dedupctl stop {0}",
      name, devices_text(devices)));
}

}  // namespace

Located locate_volume(const DevicePaths& given) {
  const bool exists = is_file_or_device(given.data);
  if (const auto name = running_volume_at(given.data)) {
    if (exists && (given.metadata || holds_volume(given.data))) return {given};
    return {RunningVolume::open(*name).devices(), name};
  }
  const std::string name = without_mapper_folder(given.data);
  if (exists || !is_valid_name(name)) return {given};
  const std::optional<DevicePaths> found = find_stopped(name);
  if (!found) return {given};
  return {{found->data, given.metadata ? given.metadata : found->metadata}};
}

DevicePaths locate_stopped_volume(const DevicePaths& given) {
  const Located located = locate_volume(given);
  if (located.running) refuse_running(*located.running, located.devices);
  return located.devices;
}

void refuse_volume_name(const DevicePaths& given) {
  if (is_file_or_device(given.data)) return;
  if (const auto name = running_volume_at(given.data)) {
    throw Error(fmt::format("{}: This is a running volume, on {}: give the path of a device", *name,
                            devices_text(RunningVolume::open(*name).devices())));
  }
}

std::optional<std::string> running_volume_at(const std::string& argument) {
  const std::string name = without_mapper_folder(argument);
  const std::optional<dev_t> number = block_device_at(argument);
  for (const dev_t volume : running_volume_numbers()) {
    if (number ? volume == *number : mapper_name(volume) == name) return mapper_name(volume);
  }
  return std::nullopt;
}

DevicePaths with_other_device(const DevicePaths& given) {
  if (given.metadata) return given;
  const FileDevice device(given.data, Access::kPeek);
  const HeaderProbe probe = probe_header(device);
  const dd_super& super = probe.header.super;
  if (device.is_image() || probe.fault != nullptr ||
      (super.role != DD_ROLE_DATA && super.role != DD_ROLE_METADATA)) {
    return given;
  }
  const std::vector<Sighting> all = sight_all();
  std::vector<std::string> maps;
  for (const Sighting& each : all) {
    if (each.has_map() && each.uuid() == uuid_text(super)) maps.push_back(each.path);
  }
  const std::vector<std::string> labels =
      labels_of(uuid_text(to_uuid(is_in_cluster(super) ? super.cluster : super.uuid)), all);
  if (maps.size() != 1 || labels.size() != 1 ||
      !is_same_file(given.data, super.role == DD_ROLE_DATA ? labels.front() : maps.front())) {
    return given;
  }
  return {labels.front(), maps.front()};
}

std::string devices_text(const DevicePaths& paths) {
  return paths.data + (paths.metadata ? " and " + *paths.metadata : "");
}

}  // namespace dedup
