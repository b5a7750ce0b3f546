// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/tree.hpp"

#include <dirent.h>
#include <fmt/format.h>

#include <memory>

#include "base/error.hpp"

namespace dedup::files {
namespace {

// Each level keeps a descriptor open, and a process may have as few as 1024.
constexpr unsigned kDeepest = 512;

[[noreturn]] void refuse_entry(const char* what) {
  const int code = errno;
  throw SystemError(code, what);
}

class TreeWalk {
 public:
  TreeWalk(std::string path, const TreeVisitor& visitor)
      : path_(std::move(path)), visitor_(visitor) {}

  void meet(int folder, const char* name, uint64_t parent, unsigned depth) {
    try {
      const struct statx status = examine(folder, name);
      const Entry entry{folder, name, path_, status, parent};
      if (depth != 0 && (status.stx_attributes & STATX_ATTR_MOUNT_ROOT) != 0) {
        if (visitor_.pass_mount) visitor_.pass_mount(path_);
      } else if (visitor_.visit(entry) && entry.is_folder()) {
        enter(entry, depth + 1);
      }
    } catch (const SystemError& error) {
      if (error.code() != ENOENT) visitor_.fail(path_, error.what());
    }
  }

 private:
  void enter(const Entry& folder, unsigned depth) {
    if (depth > kDeepest) {
      return visitor_.fail(path_, fmt::format("It lies more than {} folders deep", kDeepest));
    }
    const std::unique_ptr<DIR, int (*)(DIR*)> listing(fdopendir(dup(folder.open().get())),
                                                      closedir);
    if (!listing) refuse_entry("Cannot list it");
    const size_t length = path_.size();
    for (const dirent* each = nullptr; errno = 0, (each = readdir(listing.get())) != nullptr;) {
      const std::string_view name = each->d_name;
      if (name == "." || name == "..") continue;
      path_.append(path_.ends_with('/') ? "" : "/").append(name);
      meet(dirfd(listing.get()), each->d_name, folder.status.stx_ino, depth);
      path_.resize(length);
    }
    if (errno != 0) refuse_entry("Cannot list it");
  }

  std::string path_;
  const TreeVisitor& visitor_;
};

}  // namespace

FileDescriptor Entry::open() const {
  // It may have been replaced by a FIFO, or have a lease.
  FileDescriptor file(openat(folder, name,
                             O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_NOATIME |
                                 (is_folder() ? O_DIRECTORY : 0)));
  if (!file) refuse_entry("Cannot open it");
  return file;
}

struct statx examine(int folder, const std::string& name) {
  struct statx status {};
  // A mount from a server that is down must not hold up the walk.
  if (statx(folder, name.c_str(), AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | AT_STATX_DONT_SYNC,
            STATX_BASIC_STATS, &status) != 0) {
    refuse_entry("Cannot examine it");
  }
  return status;
}

void walk_tree(int folder, const std::string& name, std::string path, const TreeVisitor& visitor) {
  TreeWalk(std::move(path), visitor).meet(folder, name.c_str(), 0, 0);
}

}  // namespace dedup::files
