// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/errands.hpp"

#include <dm-dedup/shim.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <sstream>
#include <thread>

#include "base/descriptor.hpp"
#include "base/error.hpp"

namespace dedup {
namespace {

using Clock = std::chrono::steady_clock;

constexpr int kAnswerFd = 3;
constexpr char kAnswered = 'a';
constexpr char kFailed = 'e';
constexpr char kMisused = 'u';

// The verdict, the number of fields, and each with its length.
std::string encode(char verdict, const Fields& fields) {
  std::string bytes = verdict + std::to_string(fields.size()) + ' ';
  for (const std::string& field : fields) bytes += std::to_string(field.size()) + ' ' + field;
  return bytes;
}

std::string attempt(const Errand& errand) {
  try {
    return encode(kAnswered, errand.work());
  } catch (const UsageError& error) {
    return encode(kMisused, {error.what()});
  } catch (const std::exception& error) {
    return encode(kFailed, {error.what()});
  }
}

// Held until the process has ended. Whoever cannot open the file cannot get stuck on a device
// either.
void await_place(const std::string& subject, const std::string& lock_file,
                 Clock::time_point deadline) {
  const int file = open(lock_file.c_str(), O_RDWR | O_CLOEXEC);
  struct flock lock {};
  lock.l_type = F_WRLCK;
  lock.l_len = 1;
  const off_t first = off_t{dd_crc32c(0, subject.data(), subject.size())} * kMostPerSubject;
  for (int place = 0;; place = (place + 1) % kMostPerSubject) {
    lock.l_start = first + place;
    if (fcntl(file, F_OFD_SETLK, &lock) == 0 || (errno != EAGAIN && errno != EACCES)) return;
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
    // It is too late to begin, and the end is near.
    while (Clock::now() >= deadline) pause();
  }
}

[[noreturn]] void be_errand(const Errand& errand, int pipe, const std::string& lock_file,
                            Clock::time_point deadline) {
  // Whoever reads the command's output waits until every copy of it is closed.
  dup2(pipe, kAnswerFd);
  closefrom(kAnswerFd + 1);
  for (int fd = 0; fd < kAnswerFd; ++fd) close(fd);
  for (int fd = 0; fd < kAnswerFd; ++fd) open("/dev/null", O_RDWR);
  // In case the parent is killed before it can end this process.
  std::signal(SIGALRM, SIG_DFL);
  const auto left = std::max(deadline - Clock::now(), Clock::duration::zero());
  alarm(std::chrono::ceil<std::chrono::seconds>(left).count() + 1);

  await_place(errand.subject, lock_file, deadline);
  const std::string bytes = attempt(errand);
  for (std::string_view rest = bytes; !rest.empty();) {
    const ssize_t written = write(kAnswerFd, rest.data(), rest.size());
    if (written < 0 && errno != EINTR) break;
    if (written > 0) rest.remove_prefix(written);
  }
  _exit(0);
}

// The parent's side.
class Runner {
 public:
  Runner(const Errand& errand, const std::string& lock_file, Clock::time_point deadline) {
    std::array<int, 2> ends{};
    if (pipe2(ends.data(), O_CLOEXEC) != 0) fail();
    pipe_ = FileDescriptor(ends[0]);
    const FileDescriptor other_end(ends[1]);
    process_ = fork();
    if (process_ < 0) fail();
    if (process_ == 0) be_errand(errand, other_end.get(), lock_file, deadline);
  }

  // Negative once it has ended.
  int fd() const { return pipe_.get(); }

  void receive() {
    std::array<char, 16384> buffer{};
    const ssize_t count = read(fd(), buffer.data(), buffer.size());
    if (count > 0) bytes_.append(buffer.data(), count);
    if (count == 0) pipe_ = FileDescriptor();
  }

  Outcome end() {
    if (!pipe_) {
      waitpid(process_, nullptr, 0);
      return Outcome(bytes_);
    }
    // One that waits for I/O keeps its place until that ends.
    kill(process_, SIGKILL);
    return Outcome();
  }

 private:
  [[noreturn]] static void fail() {
    const int code = errno;
    throw SystemError(code, "Cannot start a process");
  }

  pid_t process_ = 0;
  FileDescriptor pipe_;
  std::string bytes_;
};

void receive_until(std::vector<Runner>& runners, Clock::time_point deadline) {
  while (true) {
    std::vector<pollfd> pipes;
    bool waits = false;
    for (const Runner& runner : runners) {
      pipes.push_back({runner.fd(), POLLIN, 0});
      waits |= runner.fd() >= 0;
    }
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now());
    // What has arrived counts, even if this process was held up past the deadline.
    const int milliseconds = left.count() > 0 ? static_cast<int>(left.count()) : 0;
    if (!waits || poll(pipes.data(), pipes.size(), milliseconds) == 0) return;
    for (size_t i = 0; i < pipes.size(); ++i) {
      if (pipes[i].revents != 0) runners[i].receive();
    }
  }
}

}  // namespace

Fields Outcome::answer() const {
  std::istringstream stream(bytes_.value_or(""));
  const int verdict = stream.get();
  const auto read_number = [&] {
    size_t number = 0;
    (stream >> number).ignore();
    return number;
  };
  Fields fields(read_number());
  for (std::string& field : fields) {
    field.resize(read_number());
    stream.read(field.data(), static_cast<std::streamsize>(field.size()));
  }
  if (!stream) throw Error("The process that was to find out ended without an answer");
  if (verdict == kMisused) throw UsageError(fields.at(0));
  if (verdict == kFailed) throw Error(fields.at(0));
  return fields;
}

std::vector<Outcome> run_errands(const std::vector<Errand>& errands,
                                 std::chrono::milliseconds patience, const std::string& lock_file) {
  // Those that earlier calls left behind.
  while (waitpid(-1, nullptr, WNOHANG) > 0) continue;
  const Clock::time_point deadline = Clock::now() + patience;
  std::vector<Runner> runners;
  runners.reserve(errands.size());
  for (const Errand& errand : errands) runners.emplace_back(errand, lock_file, deadline);
  receive_until(runners, deadline);
  std::vector<Outcome> outcomes;
  outcomes.reserve(runners.size());
  for (Runner& runner : runners) outcomes.push_back(runner.end());
  return outcomes;
}

}  // namespace dedup
