// SPDX-License-Identifier: GPL-2.0-or-later
#include "manage/pause.hpp"

#include <sys/socket.h>
#include <sys/wait.h>

#include <array>
#include <csignal>

#include "base/descriptor.hpp"
#include "base/error.hpp"
#include "sys/mapper.hpp"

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

// A process that resumes the devices once its parent has let go of it without a word.
class Guardian {
 public:
  explicit Guardian(const std::vector<std::string>& devices) {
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
      if (char word = 0; read(other_end.get(), &word, 1) != 1) mapper::resume(devices);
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

}  // namespace

void while_paused(std::vector<std::string> devices, const std::function<void()>& work) {
  std::erase_if(devices, [](const std::string& name) {
    const auto device = mapper::find(name);
    return !device || device->suspended || device->targets.empty();
  });
  if (devices.empty()) return work();
  const BlockedSignals blocked;
  const Guardian guardian(devices);
  std::exception_ptr failure;
  try {
    for (const std::string& name : devices) mapper::suspend(name);
    work();
  } catch (...) {
    failure = std::current_exception();
  }
  mapper::resume(devices);
  guardian.dismiss();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace dedup::pool
