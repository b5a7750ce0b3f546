// SPDX-License-Identifier: GPL-2.0-or-later
// The nbdkit plugin behind `dedupbench record`: serves a device, and describes each request.
#define NBDKIT_API_VERSION 2
// One at a time, so that the trace has the order in which the device saw them.
#define THREAD_MODEL NBDKIT_THREAD_MODEL_SERIALIZE_ALL_REQUESTS
#include "plugin.hpp"

#include <nbdkit-plugin.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstring>
#include <stdexcept>
#include <vector>

#include "trace_lines.hpp"

namespace dedup::nbd {
namespace {

constexpr uint32_t kLargestRequest = 32 << 20;

// A block device is open for direct I/O, and nbdkit's buffers are not aligned.
struct alignas(4096) Page {
  std::byte bytes[4096];
};

std::vector<Page> aligned;
int device_fd = -1;
int trace_fd = -1;
int64_t device_bytes = 0;
unsigned sector_bytes = 0;
bool rotational = false;
bool recording = true;

uint64_t now_ns() {
  static const auto start = std::chrono::steady_clock::now();
  return std::chrono::nanoseconds(std::chrono::steady_clock::now() - start).count();
}

void send_lines(std::string_view text) {
  while (recording && !text.empty()) {
    const ssize_t done = write(trace_fd, text.data(), text.size());
    if (done >= 0) text.remove_prefix(done);
    recording = done >= 0 || errno == EINTR;
  }
}

int refuse(int code, const char* what, uint64_t offset) {
  nbdkit_error("cannot %s at byte %ju: %s", what, static_cast<uintmax_t>(offset),
               std::strerror(code));
  nbdkit_set_error(code);
  return -1;
}

// Writes `from`, or reads into `to`. A request that fails is not recorded.
int transfer(const void* from, void* to, uint32_t bytes, uint64_t offset) try {
  const uint64_t time = now_ns();
  const bool writes = from != nullptr;
  if ((offset | bytes) % sector_bytes != 0) return refuse(EINVAL, "use part of a sector", offset);
  if (aligned.size() <= bytes / sizeof(Page)) aligned.resize(bytes / sizeof(Page) + 1);
  const std::span data = std::as_writable_bytes(std::span(aligned)).first(bytes);
  if (writes) std::memcpy(data.data(), from, bytes);
  for (size_t at = 0; at < bytes;) {
    const ssize_t done = writes ? pwrite(device_fd, &data[at], bytes - at, offset + at)
                                : pread(device_fd, &data[at], bytes - at, offset + at);
    if (done < 0 && errno == EINTR) continue;
    if (done <= 0) return refuse(done < 0 ? errno : EIO, writes ? "write" : "read", offset + at);
    at += done;
  }
  if (!writes) std::memcpy(to, data.data(), bytes);
  if (recording) send_lines(request_lines(time, writes, offset, data));
  return 0;
} catch (const std::exception& error) {
  nbdkit_error("%s", error.what());
  nbdkit_set_error(ENOMEM);
  return -1;
}

int flush(void* /*handle*/, uint32_t /*flags*/) {
  const uint64_t time = now_ns();
  if (fdatasync(device_fd) != 0) return refuse(errno, "flush", 0);
  send_lines(flush_line(time));
  return 0;
}

int configure(const char* key, const char* value) {
  const std::string_view name = key;
  if (name == "device") return nbdkit_parse_int(key, value, &device_fd);
  if (name == "trace") return nbdkit_parse_int(key, value, &trace_fd);
  if (name == "size") return nbdkit_parse_int64_t(key, value, &device_bytes);
  if (name == "sector") return nbdkit_parse_unsigned(key, value, &sector_bytes);
  if (name == "rotational") return rotational = nbdkit_parse_bool(value) == 1, 0;
  nbdkit_error("%s is none of device, trace, size, sector and rotational", key);
  return -1;
}

// Hashes once, so that a missing MD5 shows before any client depends on the device.
int check_configuration() try {
  if (sector_bytes == 0) throw std::runtime_error("this plugin is only for 'dedupbench record'");
  const Page page{};
  request_lines(0, false, 0, page.bytes);
  return 0;
} catch (const std::exception& error) {
  nbdkit_error("%s", error.what());
  return -1;
}

// nbdkit itself turns FUA into a flush, and a request for zeros into writes.
nbdkit_plugin describe() {
  nbdkit_plugin plugin{};
  plugin.name = "dedupbench";
  plugin.config = configure;
  plugin.config_complete = check_configuration;
  plugin.after_fork = [] { return send_lines(kFirstLine), 0; };
  plugin.open = [](int) -> void* { return send_lines(kClientLine), NBDKIT_HANDLE_NOT_NEEDED; };
  plugin.get_size = [](void*) { return device_bytes; };
  plugin.is_rotational = [](void*) { return rotational ? 1 : 0; };
  plugin.block_size = [](void*, uint32_t* least, uint32_t* preferred, uint32_t* most) {
    *least = sector_bytes;
    *preferred = std::max<uint32_t>(sector_bytes, sizeof(Page));
    *most = kLargestRequest;
    return 0;
  };
  plugin.flush = flush;
  plugin.pread = [](void*, void* buffer, uint32_t bytes, uint64_t offset, uint32_t) {
    return transfer(nullptr, buffer, bytes, offset);
  };
  plugin.pwrite = [](void*, const void* buffer, uint32_t bytes, uint64_t offset, uint32_t) {
    return transfer(buffer, nullptr, bytes, offset);
  };
  return plugin;
}

nbdkit_plugin description = describe();

}  // namespace
}  // namespace dedup::nbd

using dedup::nbd::description;
NBDKIT_REGISTER_PLUGIN(description)
