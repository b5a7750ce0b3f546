// SPDX-License-Identifier: GPL-2.0-or-later
// A mounted filesystem that tells where on its device things lie. Others than ext2, ext3, ext4 and
// XFS may answer too, but with addresses of their own.
#pragma once

#include "files/tree.hpp"
#include "files/xfs.hpp"
#include "sys/file_extents.hpp"
#include "sys/mounts.hpp"

namespace dedup::files {

enum class Use { kFree, kMetadata };

// In this process's namespace.
std::vector<Mount> mounts_from(dev_t device);

class Filesystem {
 public:
  // Throws an Error that says why if it is not mounted here, or does not tell.
  explicit Filesystem(dev_t device);

  // Has it give a place to what has been written, and write that.
  void sync() const { syncfs(top_.get()); }
  // Null for any other.
  const XfsGeometry* xfs() const { return xfs_ ? &*xfs_ : nullptr; }

  // These two throw a SystemError.
  void for_each_extent(const Entry& entry, const StoredExtentVisitor& visit) const;
  // Visits free space and the filesystem's own structures, as far as it tells them.
  void for_each_use(const std::function<void(Span, Use)>& visit) const;

  // Walks all its files, also those that other mounts hide. What no mount shows is a failure.
  void walk_all(const TreeVisitor& visitor) const;

 private:
  FileDescriptor open_top(const Mount& mount) const;

  dev_t device_;
  std::vector<Mount> mounts_;  // none shows a part of another
  FileDescriptor top_;
  std::optional<XfsGeometry> xfs_;
};

}  // namespace dedup::files
