// SPDX-License-Identifier: GPL-2.0-or-later
// Walks a tree of files within one mount. It follows no symbolic link, and changes no access time.
#pragma once

#include <fcntl.h>
#include <sys/stat.h>

#include <functional>
#include <string>

#include "base/descriptor.hpp"

namespace dedup::files {

// One name of a file.
struct Entry {
  int folder;
  const char* name;  // within that
  const std::string& path;
  const struct statx& status;
  uint64_t parent;  // its folder's inode, or 0 at the top of the walk

  bool is_folder() const { return S_ISDIR(status.stx_mode); }
  uint32_t names() const { return is_folder() ? 1 : status.stx_nlink; }
  // Only for a regular file or a folder. Throws a SystemError.
  FileDescriptor open() const;
};

struct TreeVisitor {
  // Returns whether to enter a folder. A SystemError is that entry's failure, and the walk goes on.
  std::function<bool(const Entry&)> visit;
  // A file that has vanished is no failure.
  std::function<void(const std::string& path, const std::string& reason)> fail;
  // For a mount below the top, which is left out.
  std::function<void(const std::string& path)> pass_mount{};
};

// Of a symbolic link itself. Throws a SystemError.
struct statx examine(int folder, const std::string& name);

// Begins with `name` in `folder`, which is called `path`. Memory grows only with the depth.
void walk_tree(int folder, const std::string& name, std::string path, const TreeVisitor& visitor);

}  // namespace dedup::files
