// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/block_stack.hpp"

#include <dm-dedup/format.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <filesystem>
#include <optional>

#include "sys/sysfs.hpp"

namespace dedup {
namespace {

namespace fs = std::filesystem;

std::optional<dev_t> device_of(const fs::path& folder) {
  return parse_device_number(first_line(folder / "dev"));
}

std::vector<dev_t> devices_in(const fs::path& folder) {
  std::vector<dev_t> found;
  std::error_code error;
  for (fs::directory_iterator at(folder, error), end; !error && at != end; at.increment(error)) {
    if (const auto device = device_of(at->path())) found.push_back(*device);
  }
  return found;
}

Window window_from(dev_t device, uint64_t start) {
  return {device, {start, start + first_number(sysfs_folder(device) / "size") * DD_SECTOR_SIZE}};
}

std::optional<dev_t> backing_device(dev_t loop) {
  struct stat status {};
  if (stat(backing_path(loop).c_str(), &status) != 0 || !S_ISBLK(status.st_mode)) return {};
  return status.st_rdev;
}

}  // namespace

std::vector<Window> partitions_of(dev_t device) {
  std::vector<Window> found;
  for (const dev_t part : devices_in(sysfs_folder(device) / ".")) {
    if (first_number(sysfs_folder(part) / "partition") == 0) continue;
    found.push_back(window_from(part, first_number(sysfs_folder(part) / "start") * DD_SECTOR_SIZE));
  }
  return found;
}

std::vector<Window> loops_over(dev_t device) {
  std::vector<Window> found;
  for (const dev_t disk : devices_in("/sys/block")) {
    if (backing_device(disk) == device)
      found.push_back(window_from(disk, first_number(sysfs_folder(disk) / "loop/offset")));
  }
  return found;
}

std::vector<dev_t> holders_of(dev_t device) { return devices_in(sysfs_folder(device) / "holders"); }

std::vector<dev_t> devices_below(dev_t device) {
  const std::optional<dev_t> only = first_number(sysfs_folder(device) / "partition") != 0
                                        ? device_of(sysfs_folder(device) / "..")
                                        : backing_device(device);
  return only ? std::vector{*only} : devices_in(sysfs_folder(device) / "slaves");
}

std::string backing_path(dev_t device) {
  return first_line(sysfs_folder(device) / "loop/backing_file");
}

std::vector<dev_t> btrfs_devices(const std::string& uuid) {
  return devices_in(fs::path("/sys/fs/btrfs") / uuid / "devices");
}

}  // namespace dedup
