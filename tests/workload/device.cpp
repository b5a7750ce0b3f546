// SPDX-License-Identifier: GPL-2.0-or-later
#include "device.hpp"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <fstream>
#include <utility>

namespace workload {

Buffer::Buffer(uint64_t size)
    : bytes_(static_cast<std::byte*>(std::aligned_alloc(kBlock, (size / kBlock + 1) * kBlock)),
             &std::free) {
  if (!bytes_) throw failure("no memory for a buffer of ", size, " bytes");
}

Device::Device(std::string path, bool writable, uint64_t depth)
    : path_(std::move(path)), fd_(open(path_.c_str(), O_DIRECT | (writable ? O_RDWR : O_RDONLY))) {
  if (fd_ < 0) throw failure(path_, ": ", std::strerror(errno));
  if (const int result = io_setup(static_cast<int>(depth), &context_); result < 0) {
    close(fd_);
    throw failure("no queue of depth ", depth, ": ", std::strerror(-result));
  }
}

Device::~Device() {
  io_destroy(context_);
  close(fd_);
}

uint64_t Device::size() const { return lseek(fd_, 0, SEEK_END); }

uint64_t Device::sector_size() const {
  int size = 0;
  if (ioctl(fd_, BLKSSZGET, &size) != 0) throw failure(path_, " is not a block device");
  return size;
}

dev_t Device::number() const {
  struct stat status {};
  fstat(fd_, &status);
  return status.st_rdev;
}

std::string Device::attribute(const std::string& key) const {
  std::ifstream file("/sys/dev/block/" + std::to_string(major(number())) + ":" +
                     std::to_string(minor(number())) + "/dedup/" + key);
  std::string value;
  if (!(file >> value)) throw failure(path_, " has no counter ", key);
  return value;
}

void Device::submit(Request& request) {
  if (request.op == Op::kDiscard || request.op == Op::kZero) {
    const std::array range{request.offset, request.size};
    const int result = ioctl(fd_, request.op == Op::kZero ? BLKZEROOUT : BLKDISCARD, range.data());
    request.error = result == 0 ? 0 : errno;
    completed_.push_back(&request);
    return;
  }
  iocb control{};
  if (request.op == Op::kFlush) {
    io_prep_fdsync(&control, fd_);
  } else {
    const auto prepare = request.op == Op::kRead ? io_prep_pread : io_prep_pwrite;
    prepare(&control, fd_, request.bytes, request.size, static_cast<int64_t>(request.offset));
    // On an asynchronous direct write this is FUA alone, with no flush after it.
    if (request.fua) control.aio_rw_flags = RWF_DSYNC;
  }
  control.data = &request;
  iocb* list = &control;
  if (const int result = io_submit(context_, 1, &list); result != 1) {
    request.error = -result;
    completed_.push_back(&request);
  }
}

Request& Device::wait() {
  if (!completed_.empty()) {
    Request* request = completed_.back();
    completed_.pop_back();
    return *request;
  }
  io_event event{};
  int count = 0;
  while ((count = io_getevents(context_, 1, 1, &event, nullptr)) != 1) {
    if (count < 0 && count != -EINTR) throw failure(path_, ": ", std::strerror(-count));
  }
  Request& request = *static_cast<Request*>(event.data);
  const auto result = static_cast<int64_t>(event.res);
  if (result < 0) {
    request.error = static_cast<int>(-result);
  } else {
    request.error = event.res == request.size ? 0 : ERANGE;
  }
  return request;
}

void Device::run(Request request) {
  submit(request);
  throw_if_failed(wait());
}

int Device::attempt(Request request) {
  submit(request);
  return wait().error;
}

void Device::throw_if_failed(const Request& request) const {
  static constexpr std::array kNames{"read", "write", "discard", "zeroing", "flush"};
  if (request.error == 0) return;
  throw failure(path_, ": ", kNames.at(static_cast<size_t>(request.op)), " of ", request.size,
                " bytes at ", request.offset, ": ", std::strerror(request.error));
}

}  // namespace workload
