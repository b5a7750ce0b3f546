// SPDX-License-Identifier: GPL-2.0-or-later
#include "estimate/survey_sources.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <algorithm>
#include <filesystem>
#include <memory>
#include <optional>

#include "base/descriptor.hpp"
#include "base/error.hpp"
#include "sys/block_stack.hpp"
#include "sys/file_extents.hpp"
#include "sys/mounts.hpp"

namespace dedup {
namespace {

constexpr size_t kMostLinkedFiles = 1 << 20;

Source examine_source(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0 || access(path.c_str(), R_OK) != 0) {
    const int code = errno;
    throw SystemError(code, path + ": Cannot read it");
  }
  if (S_ISREG(status.st_mode) || S_ISDIR(status.st_mode) || S_ISBLK(status.st_mode)) {
    return {path, status};
  }
  throw Error(path + ": This is not a file, a folder or a block device");
}

// The devices that it lies on, at any depth.
std::vector<dev_t> devices_under(const Source& source) {
  std::vector<dev_t> found;
  if (S_ISBLK(source.status.st_mode)) {
    found = devices_below(source.status.st_rdev);
  } else {
    const FileDescriptor file(open(source.path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
    const std::string uuid = btrfs_uuid(file.get());
    found = uuid.empty() ? std::vector{source.status.st_dev} : btrfs_devices(uuid);
  }
  for (size_t i = 0; i < found.size(); ++i) {
    for (const dev_t below : devices_below(found[i])) {
      if (std::ranges::count(found, below) == 0) found.push_back(below);
    }
  }
  return found;
}

bool is_inside(const std::string& path, const std::string& folder) {
  return path.starts_with(folder.ends_with('/') ? folder : folder + '/');
}

std::string real_path(const std::string& path) {
  std::error_code error;
  const std::string real = std::filesystem::canonical(path, error);
  return error ? path : real;
}

// Whether reading `outer` reads this image too.
bool includes_image(const Source& outer, const std::string& image) {
  struct stat status {};
  if (stat(image.c_str(), &status) != 0 || !S_ISREG(status.st_mode) ||
      status.st_dev != outer.status.st_dev) {
    return false;
  }
  return status.st_ino == outer.status.st_ino || is_inside(image, real_path(outer.path));
}

const Source* container_of(const Source& source, const std::vector<Source>& all) {
  std::vector<dev_t> under = devices_under(source);
  for (const Source& other : all) {
    if (S_ISBLK(other.status.st_mode) && std::ranges::count(under, other.status.st_rdev) != 0) {
      return &other;
    }
  }
  if (S_ISBLK(source.status.st_mode)) under.push_back(source.status.st_rdev);
  for (const dev_t device : under) {
    const std::string image = backing_path(device);
    if (image.empty()) continue;
    const auto outer = std::ranges::find_if(
        all, [&](const Source& other) { return includes_image(other, image); });
    if (outer != all.end()) return &*outer;
  }
  return nullptr;
}

}  // namespace

Sources::Identity Sources::identity_of(const struct stat& status) {
  // No file has the number 0.
  return S_ISBLK(status.st_mode) ? Identity(status.st_rdev, 0)
                                 : Identity(status.st_dev, status.st_ino);
}

Sources::Sources(const std::vector<std::string>& paths) {
  std::vector<Source> given;
  given.reserve(paths.size());
  for (const std::string& path : paths) given.push_back(examine_source(path));
  // Of the files on one filesystem, the first speaks for all.
  std::map<Identity, const Source*> containers;
  for (const Source& source : given) {
    const Identity identity = identity_of(source.status);
    named_.insert(identity);
    const auto [known, is_new] = containers.try_emplace({identity.first, identity.second != 0});
    if (is_new) known->second = container_of(source, given);
    if (known->second != nullptr) {
      warnings_.push_back(
          fmt::format("{}: Left out, since it lies on {}", source.path, known->second->path));
    } else {
      sources_.push_back(source);
      junctions_[identity] = false;
    }
  }
  note_mount_points();
}

void Sources::note_mount_points() {
  std::vector<std::string> folders;
  for (const Source& source : sources_) {
    if (S_ISDIR(source.status.st_mode)) folders.push_back(real_path(source.path));
  }
  for (const Mount& mount : mounts_of("/proc/self")) {
    const std::string& point = mount.point;
    struct stat status {};
    if (std::ranges::any_of(folders,
                            [&](const auto& folder) { return is_inside(point, folder); }) &&
        lstat(point.c_str(), &status) == 0) {
      junctions_[identity_of(status)] = false;
    }
  }
}

bool Sources::meet(const struct stat& status) {
  const Identity identity = identity_of(status);
  if (const auto junction = junctions_.find(identity); junction != junctions_.end()) {
    return !std::exchange(junction->second, true);
  }
  if (!S_ISREG(status.st_mode) || status.st_nlink < 2) return true;
  // A file is forgotten once all its names have been met.
  if (const auto known = links_to_come_.find(identity); known != links_to_come_.end()) {
    if (--known->second == 0) links_to_come_.erase(known);
    return false;
  }
  if (links_to_come_.size() < kMostLinkedFiles) {
    links_to_come_[identity] = status.st_nlink - 1;
  } else {
    has_forgotten_ = true;
  }
  return true;
}

}  // namespace dedup
