// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/files.hpp"

#include <fcntl.h>

#include "base/error.hpp"

namespace dedup {

FileDescriptor create_file(const std::string& path) {
  FileDescriptor file(open(path.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file) {
    const int code = errno;
    throw SystemError(code, path + ": Name another file, since this one cannot be created");
  }
  const std::string folder = path.substr(0, path.rfind('/') + 1) + ".";
  const FileDescriptor parent(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  // Some filesystems cannot sync a folder, and say so with EINVAL.
  if (parent && fsync(parent.get()) != 0 && errno != EINVAL) {
    const int code = errno;
    throw SystemError(code, path + ": Cannot sync its folder");
  }
  return file;
}

}  // namespace dedup
