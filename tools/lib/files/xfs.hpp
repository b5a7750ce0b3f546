// SPDX-License-Identifier: GPL-2.0-or-later
// What FIEMAP does not tell of XFS: where its folders and its inodes lie. It gives the space of
// both back, which matters where files are small. A failed request throws a SystemError.
#pragma once

#include "files/coverage.hpp"

namespace dedup::files {

// Inodes are allocated and freed 64 at a time.
struct InodeChunk {
  uint64_t end = 0;  // the number after its last
  unsigned used = 0;
  Span span{};  // on the device
};

class XfsGeometry {
 public:
  // `fd` is any file of the filesystem, and must stay open.
  explicit XfsGeometry(int fd);

  // Some files then lie on another device.
  bool has_realtime_device() const { return has_realtime_device_; }
  // None if the inode has gone.
  std::optional<InodeChunk> chunk_of(uint64_t inode) const;

 private:
  int fd_;
  uint64_t group_bytes_;
  uint64_t inode_bytes_;
  uint64_t numbers_per_group_;
  bool has_realtime_device_;
};

// Visits each extent's offset in the folder, and its span on the device.
void walk_xfs_folder(int fd, const std::function<void(uint64_t, Span)>& visit);

}  // namespace dedup::files
