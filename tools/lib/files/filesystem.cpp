// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/filesystem.hpp"

#include <fmt/format.h>
#include <linux/fsmap.h>
#include <linux/mount.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>

#include "base/error.hpp"
#include "sys/sysfs.hpp"

namespace dedup::files {
namespace {

bool shows_part_of(const Mount& part, const Mount& whole) {
  return whole.root == "/" || (part.root + '/').starts_with(whole.root + '/');
}

}  // namespace

std::vector<Mount> mounts_from(dev_t device) {
  std::vector<Mount> mounts = mounts_of("/proc/self");
  // btrfs and FUSE have device numbers of their own, so only the source tells.
  std::erase_if(mounts, [&](const Mount& mount) {
    return mount.device != device &&
           !(mount.source.starts_with("/dev/") && block_device_at(mount.source) == device);
  });
  return mounts;
}

Filesystem::Filesystem(dev_t device) : device_(device) {
  std::vector<Mount> mounts = mounts_from(device);
  std::ranges::stable_sort(mounts, {}, [](const Mount& mount) { return mount.root.size(); });
  std::string fault = device_path(device) + " is not mounted in this namespace";
  for (const Mount& mount : mounts) {
    if (mount.type != "xfs" && !mount.type.starts_with("ext")) {
      throw Error(
          fmt::format("{} has a filesystem of the type {}, and only ext4 and XFS tell where "
                      "their files lie",
                      device_path(device), mount.type));
    }
    if (std::ranges::any_of(mounts_, [&](const Mount& each) { return shows_part_of(mount, each); }))
      continue;
    try {
      top_ = open_top(mount);
      mounts_.push_back(mount);
    } catch (const Error& error) {
      fault = error.what();
    }
  }
  if (mounts_.empty()) throw Error(fault);
  if (mounts_.front().type == "xfs" && xfs_.emplace(top_.get()).has_realtime_device()) {
    throw Error(device_path(device) + " has an XFS with a realtime device, which is not followed");
  }
}

// A copy of the mount has no other mounts on it. It goes with the last descriptor.
FileDescriptor Filesystem::open_top(const Mount& mount) const {
  const FileDescriptor copy(static_cast<int>(
      syscall(SYS_open_tree, AT_FDCWD, mount.point.c_str(), OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC)));
  FileDescriptor top(copy ? openat(copy.get(), ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1);
  struct stat status {};
  if (!top || fstat(top.get(), &status) != 0) {
    const int code = errno;
    throw SystemError(code, mount.point + ": Cannot open the mount");
  }
  if (status.st_dev != device_) throw Error(mount.point + ": Another mount hides it");
  return top;
}

void Filesystem::for_each_extent(const Entry& entry, const StoredExtentVisitor& visit) const {
  if (entry.status.stx_blocks == 0 || !(entry.is_folder() || S_ISREG(entry.status.stx_mode)))
    return;
  const FileDescriptor file = entry.open();
  if (xfs_ && entry.is_folder()) {
    return walk_xfs_folder(file.get(), [&](uint64_t offset, Span place) {
      visit({.span = {offset, offset + place.size()}, .physical = place.start});
    });
  }
  if (walk_stored_extents(file.get(), visit)) return;
  const int code = errno;
  throw SystemError(code, "Cannot find where it lies");
}

void Filesystem::for_each_use(const std::function<void(Span, Use)>& visit) const {
  constexpr unsigned kRecords = 4096;
  std::vector<uint64_t> storage(fsmap_sizeof(kRecords) / sizeof(uint64_t));
  auto* head = reinterpret_cast<fsmap_head*>(storage.data());
  head->fmh_count = kRecords;
  head->fmh_keys[1] = {UINT32_MAX, UINT32_MAX, UINT64_MAX, UINT64_MAX, UINT64_MAX};
  for (;; fsmap_advance(head)) {
    if (ioctl(top_.get(), FS_IOC_GETFSMAP, head) != 0) {
      const int code = errno;
      throw SystemError(code, device_path(device_) + ": Cannot find the filesystem's free space");
    }
    const std::span records(&head->fmh_recs[0], head->fmh_entries);
    for (const fsmap& each : records) {
      if (each.fmr_device != device_ || (each.fmr_flags & FMR_OF_SPECIAL_OWNER) == 0 ||
          each.fmr_owner == FMR_OWN_UNKNOWN) {
        continue;
      }
      visit({each.fmr_physical, each.fmr_physical + each.fmr_length},
            each.fmr_owner == FMR_OWN_FREE ? Use::kFree : Use::kMetadata);
    }
    if (records.empty() || (records.back().fmr_flags & FMR_OF_LAST) != 0) return;
  }
}

void Filesystem::walk_all(const TreeVisitor& visitor) const {
  if (mounts_.front().root != "/") {
    visitor.fail(device_path(device_), "Only parts of its filesystem are mounted");
  }
  for (const Mount& mount : mounts_) walk_tree(open_top(mount).get(), ".", mount.point, visitor);
}

}  // namespace dedup::files
