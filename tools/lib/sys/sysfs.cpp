// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/sysfs.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <set>
#include <sstream>
#include <vector>

#include "sys/device.hpp"
#include "sys/mounts.hpp"

namespace dedup {
namespace {

namespace fs = std::filesystem;

std::vector<fs::path> entries(const fs::path& directory) {
  std::vector<fs::path> found;
  std::error_code error;
  for (fs::directory_iterator at(directory, error), end; !error && at != end; at.increment(error)) {
    found.push_back(at->path());
  }
  std::ranges::sort(found);
  return found;
}

std::string path_for(const fs::path& directory) {
  if (const std::string name = first_line(directory / "dm/name"); !name.empty()) {
    return "/dev/mapper/" + name;
  }
  std::error_code error;
  const fs::path real = fs::canonical(directory, error);
  return error ? directory.filename().string() : "/dev/" + real.filename().string();
}

bool is_device(const std::string& path, const std::string& number) {
  struct stat status {};
  return path.starts_with("/dev/") && stat(path.c_str(), &status) == 0 && S_ISBLK(status.st_mode) &&
         device_number_text(status.st_rdev) == number;
}

std::vector<fs::path> processes() {
  std::vector<fs::path> found = entries("/proc");
  std::erase_if(found,
                [](const fs::path& each) { return isdigit(each.filename().c_str()[0]) == 0; });
  return found;
}

std::string process_text(const fs::path& process) {
  return fmt::format("{}, process {}", first_line(process / "comm"), process.filename().string());
}

std::vector<std::string> mount_points(const fs::path& process, const std::string& number) {
  std::vector<std::string> points;
  for (const Mount& mount : mounts_of(process)) {
    // btrfs has device numbers of its own, so only the source tells.
    if (device_number_text(mount.device) == number || is_device(mount.source, number)) {
      points.push_back(mount.point);
    }
  }
  return points;
}

// A mount that every service's namespace has inherited goes when it is unmounted here, so only
// those that this namespace lacks are named.
void add_mounts(std::vector<std::string>& users, const std::string& number) {
  std::set<std::string> named;
  std::set<fs::path> namespaces;
  std::vector<fs::path> viewers = processes();
  viewers.insert(viewers.begin(), "/proc/self");
  for (const fs::path& process : viewers) {
    std::error_code error;
    if (!namespaces.insert(fs::read_symlink(process / "ns/mnt", error)).second) continue;
    const bool is_own = process == viewers.front();
    for (const std::string& point : mount_points(process, number)) {
      if (named.contains(point)) continue;
      if (is_own) named.insert(point);
      users.push_back("mounted on " + point +
                      (is_own ? "" : " in the mount namespace of " + process_text(process)));
    }
  }
}

// Of a device or of a partition.
std::vector<std::string> users_of(const fs::path& directory) {
  std::vector<std::string> users;
  for (const fs::path& holder : entries(directory / "holders")) {
    users.push_back("held by " + path_for(holder));
  }
  const std::string number = first_line(directory / "dev");
  add_mounts(users, number);
  for (const std::string& area : swap_areas()) {
    if (is_device(area, number)) users.emplace_back("used as swap");
  }
  for (const fs::path& disk : entries("/sys/block")) {
    if (is_device(first_line(disk / "loop/backing_file"), number)) {
      users.push_back("attached to " + path_for(disk));
    }
  }
  return users;
}

std::vector<std::string> users_with_partitions(dev_t device) {
  std::vector<std::string> users = users_of(sysfs_folder(device));
  for (const fs::path& entry : entries(sysfs_folder(device))) {
    if (first_line(entry / "partition").empty()) continue;
    for (const std::string& user : users_of(entry)) {
      users.push_back(fmt::format("{} is {}", path_for(entry), user));
    }
  }
  return users;
}

std::vector<std::string> openers_of(dev_t device) {
  const auto leads_there = [&](const fs::path& descriptor) {
    struct stat status {};
    return stat(descriptor.c_str(), &status) == 0 && S_ISBLK(status.st_mode) &&
           status.st_rdev == device;
  };
  std::vector<std::string> openers;
  for (const fs::path& process : processes()) {
    if (std::ranges::any_of(entries(process / "fd"), leads_there)) {
      openers.push_back("open in " + process_text(process));
    }
  }
  return openers;
}

std::string in_brackets(const std::vector<std::string>& users) {
  return users.empty() ? "" : fmt::format(" ({})", fmt::join(users, "; "));
}

std::string kernel_name(const fs::path& directory) {
  std::error_code error;
  return fs::canonical(directory, error).filename();
}

void add_origins(std::set<std::string>& origins, const fs::path& directory) {
  // LVM's are "LVM-", 32 characters for the volume group, and 32 for the logical volume.
  constexpr size_t kLength = 32;
  const std::string uuid = first_line(directory / "dm/uuid");
  if (uuid.starts_with("LVM-") && uuid.size() >= 4 + 2 * kLength) {
    origins.insert("lv:" + uuid.substr(4 + kLength, kLength));
  } else if (kernel_name(directory).starts_with("drbd")) {
    origins.insert("drbd");
  } else if (!uuid.starts_with("DEDUP-") && !first_line(directory / "dm/name").empty()) {
    // Such as dm-crypt. An array's legs come and go, and a volume has a record of its own.
    for (const fs::path& below : entries(directory / "slaves")) add_origins(origins, below);
  }
}

bool shows_volume(const fs::path& device_folder) {
  std::error_code error;
  return fs::exists(device_folder / "dedup", error);
}

}  // namespace

fs::path sysfs_folder(dev_t device) { return sysfs_folder(device_number_text(device)); }
fs::path sysfs_folder(const std::string& number) { return "/sys/dev/block/" + number; }

std::string first_line(const fs::path& file) {
  std::string line;
  std::getline(std::ifstream(file), line);
  return line;
}

uint64_t first_number(const fs::path& file) {
  uint64_t number = 0;
  std::ifstream(file) >> number;
  return number;
}

std::string device_number_text(dev_t device) {
  return fmt::format("{}:{}", major(device), minor(device));
}

std::optional<dev_t> parse_device_number(const std::string& text) {
  unsigned major = 0;
  unsigned minor = 0;
  char colon = 0;
  if (std::istringstream(text) >> major >> colon >> minor) return makedev(major, minor);
  return std::nullopt;
}

std::string device_path(dev_t device) { return path_for(sysfs_folder(device)); }

std::optional<dev_t> block_device_at(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) return std::nullopt;
  if (S_ISBLK(status.st_mode)) return status.st_rdev;
  const auto loop = S_ISREG(status.st_mode) ? loop_device_over(path) : std::nullopt;
  if (loop && stat(loop->c_str(), &status) == 0) return status.st_rdev;
  return std::nullopt;
}

std::string mapper_name(dev_t device) { return first_line(sysfs_folder(device) / "dm/name"); }

bool is_volume(dev_t device) { return shows_volume(sysfs_folder(device)); }

std::vector<std::string> volumes_running_on(dev_t device) {
  std::vector<std::string> names;
  for (const fs::path& holder : entries(sysfs_folder(device) / "holders")) {
    if (shows_volume(holder)) names.push_back(first_line(holder / "dm/name"));
  }
  std::ranges::sort(names);
  return names;
}

std::vector<dev_t> running_volume_numbers() {
  std::vector<dev_t> numbers;
  for (const fs::path& disk : entries("/sys/block")) {
    if (!shows_volume(disk)) continue;
    if (const auto number = parse_device_number(first_line(disk / "dev")))
      numbers.push_back(*number);
  }
  return numbers;
}

std::vector<std::string> holder_uuids(dev_t device) {
  std::vector<std::string> uuids;
  for (const fs::path& holder : entries(sysfs_folder(device) / "holders")) {
    uuids.push_back(first_line(holder / "dm/uuid"));
  }
  return uuids;
}

bool is_suspended(dev_t device) { return first_line(sysfs_folder(device) / "dm/suspended") == "1"; }

std::vector<std::string> readable_block_devices() {
  std::vector<std::string> paths;
  for (const fs::path& entry : entries("/sys/class/block")) {
    // A read of a suspended device would wait for its resume.
    if (first_line(entry / "size") == "0" || first_line(entry / "dm/suspended") == "1") continue;
    std::string node = entry.filename();
    std::ranges::replace(node, '!', '/');
    paths.push_back("/dev/" + node);
  }
  return paths;
}

bool is_transient(dev_t device) {
  const std::string name = kernel_name(sysfs_folder(device));
  return name.starts_with("loop") || name.starts_with("nbd") || name.starts_with("ram") ||
         name.starts_with("zram");
}

std::string device_origin(dev_t device) {
  std::set<std::string> origins;
  add_origins(origins, sysfs_folder(device));
  return fmt::format("{}", fmt::join(origins, ","));
}

std::string describe_users(dev_t device) { return in_brackets(users_with_partitions(device)); }

std::string describe_opener(dev_t device) { return in_brackets(openers_of(device)); }

std::string describe_users_and_openers(dev_t device) {
  std::vector<std::string> users = users_with_partitions(device);
  for (const char* type : {"ext4", "xfs"}) {
    std::error_code error;
    if (!users.empty() ||
        !fs::exists(fs::path("/sys/fs") / type / kernel_name(sysfs_folder(device)), error))
      continue;
    users.push_back(
        fmt::format("its {} filesystem is mounted out of sight, as after umount -l", type));
  }
  for (const std::string& opener : openers_of(device)) users.push_back(opener);
  return in_brackets(users);
}

std::optional<std::string> loop_device_over(const std::string& file) {
  for (const fs::path& directory : entries("/sys/block")) {
    if (is_same_file(first_line(directory / "loop/backing_file"), file)) return path_for(directory);
  }
  return std::nullopt;
}

}  // namespace dedup
