// SPDX-License-Identifier: GPL-2.0-or-later
// An nbdkit plugin: the first part of the drive of drive.hpp, with its data in RAM.
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#include <nbdkit-plugin.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <chrono>
#include <condition_variable>
#include <cstring>
#include <mutex>
#include <string>
#include <thread>

#include "drive.hpp"

namespace {

// Each of nbdkit's threads sleeps through its own command, and then hands the drive on. The drive
// keeps its own time, so a thread that wakes late delays one reply but does not slow the drive.
class Timekeeper {
 public:
  void charge(uint64_t offset, uint64_t bytes, bool write) {
    std::unique_lock lock(mutex_);
    Waiter waiter{{offset, bytes, write, Seconds(Clock::now() - start_).count()}};
    queue_.push_back(&waiter);
    if (serving_ == nullptr) serve_next();
    waiter.turn.wait(lock, [&] { return serving_ == &waiter; });
    const auto end = start_ + Seconds(drive_.free_at());
    lock.unlock();
    std::this_thread::sleep_until(end);
    lock.lock();
    serve_next();
  }

 private:
  using Clock = std::chrono::steady_clock;
  using Seconds = std::chrono::duration<double>;
  struct Waiter : disk::Command {
    mutable std::condition_variable turn{};
  };

  void serve_next() {
    serving_ = queue_.empty() ? nullptr : static_cast<const Waiter*>(drive_.serve(queue_));
    if (serving_ != nullptr) serving_->turn.notify_one();
  }

  const Clock::time_point start_ = Clock::now();
  std::mutex mutex_;
  disk::Drive drive_;
  std::list<const disk::Command*> queue_;
  const Waiter* serving_ = nullptr;
};

Timekeeper timekeeper;
int64_t size = 0;
std::string free_mark;
char* data = nullptr;

void take_time(uint64_t offset, uint64_t bytes, bool write) {
  if (free_mark.empty() || access(free_mark.c_str(), F_OK) != 0) {
    timekeeper.charge(offset, bytes, write);
  }
}

int configure(const char* key, const char* value) {
  if (std::strcmp(key, "size") == 0) return (size = nbdkit_parse_size(value)) < 0 ? -1 : 0;
  if (std::strcmp(key, "free") == 0 && value[0] == '/') return free_mark = value, 0;
  nbdkit_error("%s=%s is neither size=SIZE nor free=/ABSOLUTE/PATH", key, value);
  return -1;
}

int allocate() {
  if (size <= 0 || static_cast<uint64_t>(size) > disk::kCapacity) {
    nbdkit_error("size must be given, and at most 500 GB");
    return -1;
  }
  // Threads inherit this. By default each sleep is 50 microseconds too long.
  prctl(PR_SET_TIMERSLACK, 1);
  data = static_cast<char*>(mmap(nullptr, size, PROT_READ | PROT_WRITE,
                                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
  if (data != MAP_FAILED) return 0;
  nbdkit_error("cannot reserve memory for the data: %m");
  return -1;
}

nbdkit_plugin describe() {
  nbdkit_plugin plugin{};
  plugin.name = "hdd";
  plugin.config = configure;
  plugin.config_complete = allocate;
  plugin.config_help =
      "size=SIZE  How much of the drive to serve.\n"
      "free=FILE  While this exists, commands take no time.";
  plugin.open = [](int) -> void* { return NBDKIT_HANDLE_NOT_NEEDED; };
  plugin.get_size = [](void*) { return size; };
  plugin.is_rotational = [](void*) { return 1; };
  // With no write cache, a completed write is durable.
  plugin.can_fua = [](void*) { return NBDKIT_FUA_NATIVE; };
  plugin.flush = [](void*, uint32_t) { return 0; };
  plugin.pread = [](void*, void* buffer, uint32_t bytes, uint64_t offset, uint32_t) {
    std::memcpy(buffer, data + offset, bytes);
    take_time(offset, bytes, false);
    return 0;
  };
  plugin.pwrite = [](void*, const void* buffer, uint32_t bytes, uint64_t offset, uint32_t) {
    std::memcpy(data + offset, buffer, bytes);
    take_time(offset, bytes, true);
    return 0;
  };
  return plugin;
}

nbdkit_plugin hdd = describe();

}  // namespace

NBDKIT_REGISTER_PLUGIN(hdd)
