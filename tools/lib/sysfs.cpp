// SPDX-License-Identifier: GPL-2.0-or-later
#include "sysfs.hpp"

#include <fmt/format.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <vector>

#include "device.hpp"

namespace dedup {
namespace {

namespace fs = std::filesystem;

std::string first_line(const fs::path& file) {
  std::string line;
  std::getline(std::ifstream(file), line);
  return line;
}

std::vector<fs::path> entries(const fs::path& directory) {
  std::vector<fs::path> found;
  std::error_code error;
  for (fs::directory_iterator at(directory, error), end; !error && at != end; at.increment(error)) {
    found.push_back(at->path());
  }
  return found;
}

fs::path directory_of(dev_t device) { return "/sys/dev/block/" + device_number_text(device); }

std::string path_for(const fs::path& directory) {
  if (const std::string name = first_line(directory / "dm/name"); !name.empty()) {
    return "/dev/mapper/" + name;
  }
  std::error_code error;
  const fs::path real = fs::canonical(directory, error);
  return error ? directory.filename().string() : "/dev/" + real.filename().string();
}

// Of a device or of a partition.
std::string user_of(const fs::path& directory) {
  if (const auto holders = entries(directory / "holders"); !holders.empty()) {
    return "held by " + path_for(holders.front());
  }
  const std::string number = first_line(directory / "dev");
  std::ifstream mounts("/proc/self/mountinfo");
  for (std::string line; std::getline(mounts, line);) {
    std::string skipped, device, mount_point;
    std::istringstream(line) >> skipped >> skipped >> device >> skipped >> mount_point;
    if (device == number) return "mounted on " + mount_point;
  }
  std::ifstream swaps("/proc/swaps");
  for (std::string line; std::getline(swaps, line);) {
    if (is_same_file(line.substr(0, line.find(' ')), path_for(directory))) return "used as swap";
  }
  return {};
}

}  // namespace

std::string device_number_text(dev_t device) {
  return fmt::format("{}:{}", major(device), minor(device));
}

std::string device_path(dev_t device) { return path_for(directory_of(device)); }

std::optional<dev_t> block_device_at(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) return std::nullopt;
  if (S_ISBLK(status.st_mode)) return status.st_rdev;
  const auto loop = S_ISREG(status.st_mode) ? loop_device_over(path) : std::nullopt;
  if (loop && stat(loop->c_str(), &status) == 0) return status.st_rdev;
  return std::nullopt;
}

std::string mapper_name(dev_t device) { return first_line(directory_of(device) / "dm/name"); }

std::vector<std::string> volumes_running_on(dev_t device) {
  std::vector<std::string> names;
  for (const fs::path& holder : entries(directory_of(device) / "holders")) {
    std::error_code error;
    if (fs::exists(holder / "dedup", error)) names.push_back(first_line(holder / "dm/name"));
  }
  std::ranges::sort(names);
  return names;
}

std::string describe_users(dev_t device) {
  if (const std::string user = user_of(directory_of(device)); !user.empty()) {
    return fmt::format(" ({})", user);
  }
  for (const fs::path& entry : entries(directory_of(device))) {
    if (first_line(entry / "partition").empty()) continue;
    if (const std::string user = user_of(entry); !user.empty()) {
      return fmt::format(" ({} is {})", path_for(entry), user);
    }
  }
  return {};
}

std::string describe_opener(dev_t device) {
  for (const fs::path& process : entries("/proc")) {
    for (const fs::path& descriptor : entries(process / "fd")) {
      struct stat status {};
      if (stat(descriptor.c_str(), &status) == 0 && S_ISBLK(status.st_mode) &&
          status.st_rdev == device) {
        return fmt::format(" (open in {}, process {})", first_line(process / "comm"),
                           process.filename().string());
      }
    }
  }
  return {};
}

std::optional<std::string> loop_device_over(const std::string& file) {
  for (const fs::path& directory : entries("/sys/block")) {
    if (is_same_file(first_line(directory / "loop/backing_file"), file)) return path_for(directory);
  }
  return std::nullopt;
}

}  // namespace dedup
