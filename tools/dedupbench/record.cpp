// SPDX-License-Identifier: GPL-2.0-or-later
#include "record.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <poll.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/un.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>

#include "base/error.hpp"
#include "base/text.hpp"
#include "nbd/plugin.hpp"
#include "sys/sysfs.hpp"
#include "victim.hpp"

namespace dedup::bench {
namespace {

void tell(const std::string& text) { std::fputs((printable(text) + '\n').c_str(), stderr); }

// Takes the plugin's output in any pieces, and stores only whole lines.
class TraceFile {
 public:
  explicit TraceFile(const std::string& path)
      : name_(path == "-" ? "standard output" : path),
        is_file_(path != "-"),
        // Hashes let a reader confirm a guess at the content.
        fd_(is_file_ ? open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600)
                     : fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0)) {
    const int code = errno;
    if (!fd_ && code == EEXIST) throw Error(path + ": It exists: give the trace a new name");
    if (!fd_) throw SystemError(code, name_ + ": Cannot make the trace");
  }
  TraceFile(const TraceFile&) = delete;
  TraceFile& operator=(const TraceFile&) = delete;
  ~TraceFile() {
    if (is_file_ && !has_client_) unlink(name_.c_str());
  }

  void take(std::string_view piece) {
    pending_ += piece;
    const std::string_view lines(pending_.data(), pending_.rfind('\n') + 1);
    has_client_ = has_client_ || lines.find(nbd::kClientLine) != lines.npos;
    for (std::string_view rest = lines; !rest.empty();) {
      const ssize_t done = write(fd_.get(), rest.data(), rest.size());
      if (done <= 0) give_up(done < 0 ? errno : EIO);
      rest.remove_prefix(done);
    }
    bytes_ += lines.size();
    pending_.erase(0, lines.size());
  }

  void finish() const {
    if (is_file_ && fsync(fd_.get()) != 0) give_up(errno);
    tell(fmt::format("Wrote a trace of {} to {}", size_text(bytes_), name_));
  }

  bool has_client() const { return has_client_; }

 private:
  [[noreturn]] void give_up(int code) const {
    // What was written before can still be replayed, without the half line at its end.
    const bool whole = is_file_ && ftruncate(fd_.get(), static_cast<off_t>(bytes_)) == 0;
    throw SystemError(code, fmt::format("{}: Cannot write the trace{}", name_,
                                        whole ? " beyond " + size_text(bytes_) : ""));
  }

  std::string name_;
  bool is_file_;
  FileDescriptor fd_;
  std::string pending_;
  uint64_t bytes_ = 0;
  bool has_client_ = false;
};

std::string find_plugin() {
  const auto program = std::filesystem::read_symlink("/proc/self/exe");
  const auto beside = program.parent_path() / DEDUP_PLUGIN_NAME;
  const auto installed = program.parent_path() / DEDUP_PLUGIN_FOLDER / DEDUP_PLUGIN_NAME;
  if (exists(beside)) return beside;
  if (exists(installed)) return installed;
  throw Error(installed.lexically_normal().string() + " is missing: install the tools again");
}

bool rotates(const FileDevice& device) {
  if (device.is_image()) return false;
  const auto folder = sysfs_folder(device.number());
  return first_number(folder / (exists(folder / "partition") ? ".." : ".") / "queue/rotational");
}

// nbdkit with the plugin. It sets its own umask, so only our user may connect to its socket.
class Server {
 public:
  Server(const FileDevice& device, std::string socket) : socket_(std::move(socket)) {
    std::array<int, 2> ends{};
    if (pipe2(ends.data(), O_CLOEXEC) != 0) throw SystemError(errno, "Cannot make a pipe");
    lines = FileDescriptor(ends[0]);
    const FileDescriptor theirs(ends[1]);
    spawn({"nbdkit", "--exit-with-parent", "--log=stderr", "--filter=exitlast", "--unix", socket_,
           find_plugin(), fmt::format("device={}", device.fd()),
           fmt::format("trace={}", theirs.get()), fmt::format("size={}", device.bytes()),
           fmt::format("sector={}", device.sector_size()),
           fmt::format("rotational={}", rotates(device))},
          {device.fd(), theirs.get()});
  }
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  ~Server() {
    if (process_ != 0) kill(process_, SIGTERM);
    wait();
    unlink(socket_.c_str());
  }

  // Whether it ended well.
  bool wait() {
    int status = 0;
    lines = FileDescriptor();
    return process_ == 0 || (waitpid(std::exchange(process_, 0), &status, 0) > 0 && status == 0);
  }

  FileDescriptor lines;

 private:
  void spawn(std::vector<std::string> words, std::initializer_list<int> inherited) {
    std::vector<char*> arguments;
    arguments.reserve(words.size() + 1);
    for (std::string& word : words) arguments.push_back(word.data());
    arguments.push_back(nullptr);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    for (const int fd : inherited) posix_spawn_file_actions_adddup2(&actions, fd, fd);
    // In a session of its own, it does not get the terminal's Ctrl-C.
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK);
    const int code =
        posix_spawnp(&process_, arguments[0], &actions, &attributes, arguments.data(), environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    if (code == ENOENT) throw Error("Recording needs the program nbdkit: install it");
    if (code != 0) throw SystemError(code, "Cannot start nbdkit");
  }

  std::string socket_;
  pid_t process_ = 0;
};

void check_socket(const std::string& path) {
  if (path.empty() ||
      std::filesystem::absolute(path).string().size() >= sizeof(sockaddr_un::sun_path)) {
    throw UsageError("--socket takes a path of at most 107 bytes, from the root");
  }
  if (struct stat status{}; lstat(path.c_str(), &status) == 0) {
    throw Error(path + ": It exists: remove it, or give the socket another name");
  }
}

FileDescriptor catch_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&signals, signal);
  FileDescriptor fd(signalfd(-1, &signals, SFD_CLOEXEC));
  if (!fd) throw SystemError(errno, "Cannot wait for signals");
  sigprocmask(SIG_BLOCK, &signals, nullptr);
  for (const int signal : {SIGPIPE, SIGXFSZ}) std::signal(signal, SIG_IGN);
  return fd;
}

// Returns whether the server has ended; otherwise a signal has come.
bool copy_lines(int lines, int signals, TraceFile& trace, const RecordOptions& options) {
  std::string piece(1 << 16, '\0');
  for (bool ready = false;;) {
    std::array<pollfd, 2> events{{{lines, POLLIN, 0}, {signals, POLLIN, 0}}};
    if (poll(events.data(), events.size(), -1) < 0) continue;
    if (events[0].revents != 0) {
      const ssize_t bytes = read(lines, piece.data(), piece.size());
      if (bytes <= 0) return true;
      trace.take({piece.data(), static_cast<size_t>(bytes)});
      if (!std::exchange(ready, true)) {
        tell(
            fmt::format("Recording {0} until its client disconnects. To use it on this host: "
                        "nbd-client -unix {1} /dev/nbd0",
                        options.device, options.socket));
      }
    }
    if (events[1].revents != 0) return false;
  }
}

}  // namespace

void record_trace(const RecordOptions& options) {
  const auto device = open_victim(options.device);
  const FileDescriptor signals = catch_signals();
  TraceFile trace(options.trace);
  check_socket(options.socket);
  // A local client's writeback waits for us, so we must not wait for it. Only root may ask this.
  prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
  Server server(*device, options.socket);
  const std::string goes_on = "The device is still served, until its client disconnects";
  bool ended = false;
  try {
    ended = copy_lines(server.lines.get(), signals.get(), trace, options);
    if (trace.has_client()) trace.finish();
  } catch (const Error& error) {
    if (!trace.has_client()) throw;
    tell(fmt::format("{}. {}", error.what(), goes_on));
    server.wait();
    throw Error("The trace is incomplete");
  }
  if (!ended && !trace.has_client()) throw Error("Interrupted before any client had connected");
  if (!ended) tell(goes_on);
  if (!server.wait() || !trace.has_client())
    throw Error("nbdkit has failed: see its message above");
  device->flush();
}

}  // namespace dedup::bench
