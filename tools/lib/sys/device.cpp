// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/device.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/fs.h>
#include <sys/file.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <vector>

#include "base/error.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

// Repeats pread or pwrite until all is done. Returns 0 or an errno.
template <typename Call, typename Byte>
int transfer(Call call, int fd, std::span<Byte> buffer, uint64_t offset) {
  while (!buffer.empty()) {
    const ssize_t done = call(fd, buffer.data(), buffer.size(), static_cast<off_t>(offset));
    if (done < 0 && errno == EINTR) continue;
    if (done <= 0) return done < 0 ? errno : EIO;
    buffer = buffer.subspan(done);
    offset += done;
  }
  return 0;
}

[[noreturn]] void refuse_to_open(const std::string& path, const struct stat& status, int code) {
  if (code == EBUSY) {
    throw Error(fmt::format("{}: The device is in use{}: stop or unmount that first", path,
                            describe_users(status.st_rdev)));
  }
  if (code == EACCES && geteuid() != 0) {
    throw Error(fmt::format("{}: Permission denied: run this as root", path));
  }
  throw SystemError(code, path + ": Cannot open it");
}

}  // namespace

FileDevice::FileDevice(std::string path, Access access) : path_(std::move(path)) {
  // Opening anything else may block, or have an effect of its own.
  if (stat(path_.c_str(), &status_) != 0) refuse_to_open(path_, status_, errno);
  if (!is_image() && !S_ISBLK(status_.st_mode)) {
    throw Error(path_ + ": This is neither a block device nor an image file");
  }
  const bool writes = access == Access::kWrite || access == Access::kShare;
  const bool claims = access == Access::kRead || access == Access::kWrite;
  int flags = O_CLOEXEC | (writes ? O_RDWR : O_RDONLY);
  if (!is_image()) flags |= O_DIRECT | (claims ? O_EXCL : 0);
  fd_ = FileDescriptor(open(path_.c_str(), flags));
  if (!fd_) refuse_to_open(path_, status_, errno);

  if (is_image()) {
    bytes_ = status_.st_size;
    if (claims) claim_image(access);
  } else {
    examine_block_device();
  }
  if (write_protected_ && writes) {
    throw Error(path_ + ": The device is read-only: see blockdev --setrw");
  }
}

void FileDevice::examine_block_device() {
  int read_only = 0;
  if (ioctl(fd(), BLKGETSIZE64, &bytes_) != 0 || ioctl(fd(), BLKSSZGET, &sector_size_) != 0 ||
      ioctl(fd(), BLKROGET, &read_only) != 0) {
    const int code = errno;
    throw SystemError(code, path_ + ": Cannot find its size");
  }
  write_protected_ = read_only != 0;
}

void FileDevice::claim_image(Access access) const {
  if (const auto loop = loop_device_over(path_)) {
    throw Error(fmt::format("{}: The file is in use by {}: name that device, or run losetup -d {}",
                            path_, *loop, *loop));
  }
  // A filesystem without locks is no reason to refuse.
  if (flock(fd(), LOCK_NB | (access == Access::kWrite ? LOCK_EX : LOCK_SH)) != 0 &&
      errno == EWOULDBLOCK) {
    throw Error(path_ + ": The file is in use by another program: wait for that to end");
  }
}

void FileDevice::check_range(PhysicalBlock first, size_t bytes) const {
  if (bytes % kBlockSize != 0 || first.value() > blocks() ||
      bytes / kBlockSize > blocks() - first.value()) {
    throw Error(fmt::format("{}: {} bytes at block {} are not whole blocks of the device", path_,
                            bytes, first.value()));
  }
}

bool FileDevice::needs_bounce(const void* buffer) const {
  return !is_image() && reinterpret_cast<uintptr_t>(buffer) % kBlockSize != 0;
}

void FileDevice::read(PhysicalBlock first, std::span<std::byte> buffer) const {
  check_range(first, buffer.size());
  std::vector<Block> bounce(needs_bounce(buffer.data()) ? buffer.size() / kBlockSize : 0);
  const std::span target = bounce.empty() ? buffer : std::as_writable_bytes(std::span(bounce));
  if (const int code = transfer(pread, fd(), target, first.byte_offset())) {
    throw SystemError(code, fmt::format("{}: Cannot read block {}", path_, first.value()));
  }
  if (!bounce.empty()) std::ranges::copy(target, buffer.begin());
}

void FileDevice::write(PhysicalBlock first, std::span<const std::byte> buffer) {
  check_range(first, buffer.size());
  std::vector<Block> bounce(needs_bounce(buffer.data()) ? buffer.size() / kBlockSize : 0);
  if (!bounce.empty()) {
    std::ranges::copy(buffer, std::as_writable_bytes(std::span(bounce)).begin());
    buffer = std::as_bytes(std::span(bounce));
  }
  if (const int code = transfer(pwrite, fd(), buffer, first.byte_offset())) {
    throw SystemError(code, fmt::format("{}: Cannot write block {}", path_, first.value()));
  }
}

void FileDevice::flush() {
  if (fdatasync(fd()) != 0) {
    const int code = errno;
    throw SystemError(code, path_ + ": Cannot flush it");
  }
}

bool is_same_file(const std::string& a, const std::string& b) {
  struct stat first {};
  struct stat second {};
  if (stat(a.c_str(), &first) != 0 || stat(b.c_str(), &second) != 0) return false;
  if (S_ISBLK(first.st_mode) && S_ISBLK(second.st_mode)) return first.st_rdev == second.st_rdev;
  return first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

Devices::Devices(const DevicePaths& paths, Access data_access, Access metadata_access) {
  if (paths.metadata && is_same_file(paths.data, *paths.metadata)) {
    throw Error(fmt::format("{} and {} are the same device: leave out --metadata to use only one",
                            paths.data, *paths.metadata));
  }
  data = std::make_unique<FileDevice>(paths.data, data_access);
  if (paths.metadata) metadata = std::make_unique<FileDevice>(*paths.metadata, metadata_access);
}

}  // namespace dedup
