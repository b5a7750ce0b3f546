// SPDX-License-Identifier: GPL-2.0-or-later
#include "boot/root.hpp"

#include <fmt/format.h>
#include <libmount.h>
#include <sched.h>

#include <algorithm>
#include <fstream>
#include <memory>

#include "admin/scan_devices.hpp"
#include "admin/sightings.hpp"
#include "base/error.hpp"
#include "disk/owner.hpp"
#include "live/running.hpp"
#include "sys/block_stack.hpp"
#include "sys/mounts.hpp"
#include "sys/sysfs.hpp"

namespace dedup::boot {
namespace {

constexpr std::array kEarlyMounts{"/", "/usr"};

// A volume that is met again moves to the end, and so stays after all that lie on it.
void add_volumes_in(dev_t device, std::vector<dev_t>& volumes) {
  if (is_volume(device)) {
    std::erase(volumes, device);
    volumes.push_back(device);
  }
  for (const dev_t below : devices_below(device)) add_volumes_in(below, volumes);
}

std::vector<dev_t> mounted_root_volumes() {
  std::vector<dev_t> volumes;
  for (const Mount& mount : mounts_of("/proc/self")) {
    if (std::ranges::find(kEarlyMounts, mount.point) == kEarlyMounts.end()) continue;
    add_volumes_in(mount.device, volumes);
    // btrfs has a number of its own.
    if (const auto source = block_device_at(mount.source)) add_volumes_in(*source, volumes);
  }
  return volumes;
}

roster::Entry entry_of_running(dev_t number) {
  const RunningVolume volume = RunningVolume::open(mapper_name(number));
  const DevicePaths paths = volume.devices();
  const auto origin = [](const std::string& path) {
    const auto device = block_device_at(path);
    return device ? device_origin(*device) : "";
  };
  const std::string uuid = uuid_text(read_super(paths));
  const auto recorded = roster::find(uuid);
  return {uuid, recorded ? recorded->name : volume.name(), "", origin(paths.data),
          paths.metadata ? origin(*paths.metadata) : ""};
}

std::vector<std::string> names_in_fstab() {
  const std::unique_ptr<libmnt_table, void (*)(libmnt_table*)> table(
      mnt_new_table_from_file("/etc/fstab"), mnt_unref_table);
  std::vector<std::string> names;
  for (const char* point : kEarlyMounts) {
    libmnt_fs* line =
        table ? mnt_table_find_target(table.get(), point, MNT_ITER_BACKWARD) : nullptr;
    const char* source = line != nullptr ? mnt_fs_get_srcpath(line) : nullptr;
    if (source != nullptr) names.push_back(without_mapper_folder(source));
  }
  return names;
}

// The host has no name yet, and the mark on the volume should have one. Only this process gets it.
bool assume_host_name(const std::string& name) {
  return unshare(CLONE_NEWUTS) == 0 && sethostname(name.data(), name.size()) == 0;
}

// The host may have been renamed since another initramfs marked the volume.
void adopt_own_mark(const roster::Entry& entry, const Sighting& device, bool force) {
  if (!device.has_map() || !entry.has(device.super().role, device_origin(device.number))) return;
  const Host host = Host::current();
  const auto owner = read_owner(FileDevice(device.path, Access::kPeek), device.super());
  if (!owner || *owner == host) return;
  if (!force && (host.machine.empty() || owner->machine != host.machine)) {
    throw Error(fmt::format(
        "{}: The host {} left the volume running, with another machine ID. If it is not running "
        "there now, boot with rd.dedup.force",
        entry.name, owner->name));
  }
  write_owner(DevicePaths{device.path, std::nullopt}, device.super(), host);
}

void start_root_volume(const roster::Entry& entry, bool force, const Notes& note) {
  std::vector<std::string> links;
  std::error_code absent;
  for (const auto& link :
       std::filesystem::directory_iterator("/dev/dm-dedup/" + entry.uuid, absent))
    links.push_back(link.path());
  if (!assume_host_name(entry.host)) note(entry.name + ": Its mark will lack the host's name");
  const std::vector<Sighting> devices = sight_among(links);
  if (devices.empty()) note(entry.name + ": None of its devices has appeared");
  for (const Sighting& device : devices) adopt_own_mark(entry, device, force);
  for (const Sighting& device : devices) {
    for (const ScanResult& result : start_volume_of(device.path, true)) {
      if (!result.detail.empty()) note(entry.name + ": " + result.detail);
    }
    if (RunningVolume::find(entry.name)) return;
  }
}

}  // namespace

std::vector<roster::Entry> root_volumes() {
  std::vector<roster::Entry> entries;
  for (const dev_t number : mounted_root_volumes()) entries.push_back(entry_of_running(number));
  for (const std::string& name : names_in_fstab()) {
    const auto entry = roster::find_name(name);
    if (entry && std::ranges::find(entries, name, &roster::Entry::name) == entries.end())
      entries.push_back(*entry);
  }
  for (roster::Entry& entry : entries) entry.host = Host::current().name;
  return entries;
}

void equip_initramfs(const std::filesystem::path& top, const std::vector<roster::Entry>& volumes,
                     const Notes& note) {
  setenv("DEDUP_VOLUMES_DIR", (top / "etc/dm-dedup/volumes").c_str(), 1);
  for (const roster::Entry& entry : volumes) roster::put(entry);
  const std::string machine = Host::current().machine;
  if (machine.empty()) {
    return note(
        "This host has no /etc/machine-id, so after a power cut it may boot only with "
        "rd.dedup.force. Run systemd-machine-id-setup, and make the initramfs again");
  }
  const std::filesystem::path path = top / "etc/machine-id";
  std::filesystem::remove(path);
  if (!(std::ofstream(path) << machine << '\n' << std::flush))
    throw Error(path.string() + ": Cannot write it");
}

bool start_root_volumes(bool force, const Notes& note) {
  bool all_run = true;
  for (const roster::Entry& entry : roster::all()) {
    try {
      if (!RunningVolume::find(entry.name)) start_root_volume(entry, force, note);
    } catch (const Error& error) {
      note(error.what());
    }
    all_run &= RunningVolume::find(entry.name).has_value();
  }
  return all_run;
}

}  // namespace dedup::boot
