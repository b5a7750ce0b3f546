// SPDX-License-Identifier: GPL-2.0-or-later
#include "manage/pause.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <list>

#include "base/descriptor.hpp"
#include "base/error.hpp"
#include "pool/devices.hpp"
#include "sys/mapper.hpp"
#include "sys/mounts.hpp"

namespace dedup::pool {
namespace {

class BlockedSignals {
 public:
  BlockedSignals() {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, &before_);
  }
  BlockedSignals(const BlockedSignals&) = delete;
  BlockedSignals& operator=(const BlockedSignals&) = delete;
  ~BlockedSignals() { sigprocmask(SIG_SETMASK, &before_, nullptr); }

 private:
  sigset_t before_{};
};

// A process that acts once its parent has let go of it without a word.
class Guardian {
 public:
  explicit Guardian(const std::function<void()>& act) {
    std::array<int, 2> ends{};
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) fail();
    line_ = FileDescriptor(ends[0]);
    const FileDescriptor other_end(ends[1]);
    process_ = fork();
    if (process_ < 0) fail();
    // Out of reach of what kills the command's whole group.
    setpgid(process_, process_);
    if (process_ != 0) return;
    line_ = FileDescriptor();
    try {
      if (char word = 0; read(other_end.get(), &word, 1) != 1) act();
    } catch (...) {
      _exit(1);
    }
    _exit(0);
  }
  Guardian(const Guardian&) = delete;
  Guardian& operator=(const Guardian&) = delete;
  ~Guardian() {
    line_ = FileDescriptor();
    waitpid(process_, nullptr, 0);
  }

  void dismiss() const { ::send(line_.get(), "", 1, MSG_NOSIGNAL); }

 private:
  [[noreturn]] static void fail() {
    const int code = errno;
    throw SystemError(code, "Cannot start a process");
  }

  FileDescriptor line_;
  pid_t process_ = 0;
};

// A suspend waits for the disk's writes, and on a full pool those wait for space.
void require_room(const Pool& pool, const mapper::Device& device) {
  if (device.open_count == 0 || !pool.is_full()) return;
  throw Error(fmt::format(
      "{}: The pool has no space left, and {} is in use: close that, remove a disk or a snapshot, "
      "or grow the pool",
      pool.name(), device.name));
}

// What is written now does not lengthen the pause. A failure will show when it is frozen.
void write_back(const mapper::Device& device) {
  for (const Mount& mount : mounts_of("/proc/self")) {
    if (mount.device != device.number) continue;
    const FileDescriptor root(open(mount.point.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (root && syncfs(root.get()) == 0) return;
  }
}

// By their records' ids.
std::map<uint64_t, mapper::Device> devices_to_pause(const Pool& pool,
                                                    const std::map<uint64_t, Record>& disks) {
  const std::set<uint64_t> halted = pool.halted();
  std::map<uint64_t, mapper::Device> devices;
  for (const auto& [id, name] : started_devices(pool.volume().number())) {
    const auto device = disks.contains(id) ? mapper::find(name) : std::nullopt;
    if (device && !device->targets.empty() && (!device->suspended || halted.contains(id)))
      devices.emplace(id, *device);
  }
  return devices;
}

}  // namespace

void while_paused(const Pool& pool, std::span<const Record> disks,
                  const std::function<void()>& work) {
  // Every command takes the locks in the order of the ids.
  std::map<uint64_t, Record> by_id;
  for (const Record& disk : disks) by_id.emplace(disk.id, disk);
  std::list<Pool::DeviceLock> locks;
  for (const auto& [id, disk] : by_id) locks.emplace_back(pool, disk, true);

  const std::map<uint64_t, mapper::Device> devices = devices_to_pause(pool, by_id);
  if (devices.empty()) return work();
  std::vector<std::string> names;
  for (const auto& [id, device] : devices) {
    require_room(pool, device);
    if (device.open_count != 0) write_back(device);
    names.push_back(device.name);
  }
  for (const auto& [id, device] : devices) require_room(pool, device);

  const BlockedSignals blocked;
  const auto unmark = [&] {
    for (const auto& [id, device] : devices) pool.unmark_halted(id);
  };
  const Guardian guardian([&] {
    mapper::resume(names);
    unmark();
  });
  std::exception_ptr failure;
  try {
    for (const auto& [id, device] : devices) pool.mark_halted(id);
    for (const auto& [id, device] : devices) {
      if (!device.suspended) mapper::suspend(device.name);
    }
    work();
  } catch (...) {
    failure = std::current_exception();
  }
  mapper::resume(names);
  guardian.dismiss();
  unmark();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace dedup::pool
