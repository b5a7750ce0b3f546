// SPDX-License-Identifier: GPL-2.0-or-later
// Direct, asynchronous I/O on a block device.
#pragma once

#include <libaio.h>
#include <sys/types.h>

#include <cstddef>
#include <cstdlib>
#include <memory>
#include <string>

#include "workload.hpp"

namespace workload {

class Buffer {
 public:
  explicit Buffer(uint64_t size);
  std::byte* sector(uint64_t index) const { return bytes_.get() + index * kSector; }

 private:
  std::unique_ptr<std::byte, decltype(&std::free)> bytes_;
};

struct Request {
  Op op = Op::kFlush;
  uint64_t offset = 0;
  uint64_t size = 0;
  std::byte* bytes = nullptr;
  bool fua = false;
  int error = 0;  // an errno, once it has completed
};

class Device {
 public:
  Device(std::string path, bool writable, uint64_t depth);
  Device(const Device&) = delete;
  Device& operator=(const Device&) = delete;
  ~Device();

  uint64_t size() const;
  uint64_t sector_size() const;
  dev_t number() const;
  // The value of a file in the volume's sysfs folder.
  std::string attribute(const std::string& key) const;
  uint64_t counter(const std::string& key) const { return std::stoull(attribute(key)); }

  // The request must stay where it is until wait() has returned it. The kernel has no
  // asynchronous discard or zeroing, so those are over when this returns.
  void submit(Request& request);
  Request& wait();
  // With nothing else in flight: submits, waits and throws on failure.
  void run(Request request);
  // The same, but returns 0 or an errno.
  int attempt(Request request);
  void throw_if_failed(const Request& request) const;

 private:
  std::string path_;
  int fd_;
  io_context_t context_ = nullptr;
  std::vector<Request*> completed_;
};

}  // namespace workload
