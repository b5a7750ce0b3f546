// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/files.hpp"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <vector>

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

void zero_blocks(FileDevice& device, PhysicalBlock first, uint64_t length) {
  // Punching a hole fails unless it then reads as zeros.
  const std::array<uint64_t, 2> range{first.byte_offset(), length * kBlockSize};
  if (fallocate(device.fd(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                static_cast<off_t>(range[0]), static_cast<off_t>(range[1])) == 0) {
    return;
  }
  if (!device.is_image()) {
    if (ioctl(device.fd(), BLKZEROOUT, range.data()) == 0) return;
    const int code = errno;
    throw SystemError(code, device.name() + ": Cannot zero block " + std::to_string(first.value()));
  }
  const std::vector<Block> zeros(std::min<uint64_t>(length, 256));
  for (uint64_t done = 0; done < length; done += zeros.size()) {
    const size_t blocks = std::min<uint64_t>(length - done, zeros.size());
    device.write(first + done, std::as_bytes(std::span(zeros).first(blocks)));
  }
}

}  // namespace dedup
