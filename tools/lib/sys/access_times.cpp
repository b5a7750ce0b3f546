// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/access_times.hpp"

#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>

#include <array>
#include <cerrno>

namespace dedup {
namespace {

bool has_capabilities() {
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  return syscall(SYS_capget, &header, sets.data()) != 0 ||
         (sets[0].effective | sets[1].effective) != 0;
}

}  // namespace

QuietFile open_quietly(const std::string& path, int flags) {
  flags |= O_RDONLY | O_CLOEXEC;
  FileDescriptor file(open(path.c_str(), flags | O_NOATIME));
  if (file || errno != EPERM) return {std::move(file), true};
  file = FileDescriptor(open(path.c_str(), flags));
  struct statvfs mount {};
  const bool keeps_time = !file || (fstatvfs(file.get(), &mount) == 0 &&
                                    (mount.f_flag & (ST_RDONLY | ST_NOATIME)) != 0);
  return {std::move(file), keeps_time};
}

void see_mounts_read_only() {
  if (has_capabilities() || ::unshare(CLONE_NEWUSER | CLONE_NEWNS) != 0) return;
  mount_attr change{};
  change.attr_set = MOUNT_ATTR_RDONLY;
  // A failure shows in what open_quietly() says.
  mount_setattr(AT_FDCWD, "/", AT_RECURSIVE, &change, sizeof(change));
}

}  // namespace dedup
