// SPDX-License-Identifier: GPL-2.0-or-later
#include "alerts/jobs.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <filesystem>
#include <thread>

#include "base/descriptor.hpp"
#include "base/error.hpp"

namespace dedup::alerts {
namespace {

std::vector<char*> pointers_to(Words& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (std::string& word : words) pointers.push_back(word.data());
  pointers.push_back(nullptr);
  return pointers;
}

Words environment_with(const Words& added) {
  Words all = added;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view old = *entry;
    const std::string_view key = old.substr(0, old.find('=') + 1);
    if (std::ranges::none_of(added, [&](const std::string& each) { return each.starts_with(key); }))
      all.emplace_back(old);
  }
  return all;
}

// Unlike a pipe, it needs no reader while the program runs.
FileDescriptor output_file() {
  FileDescriptor file(memfd_create("output", MFD_CLOEXEC));
  const int code = errno;
  if (!file) throw SystemError(code, "Cannot make a file for a program's output");
  return file;
}

std::string output_in(const FileDescriptor& file) {
  std::string text(2048, '\0');
  text.resize(std::max<ssize_t>(pread(file.get(), text.data(), text.size(), 0), 0));
  text.erase(text.find_last_not_of(" \n") + 1);
  return text;
}

class Child final : public Job {
 public:
  explicit Child(Command command) : command_(std::move(command)) {
    if (command_.captures) {
      output_ = output_file();
      errors_ = output_file();
    }
    Words environment = environment_with(command_.environment);
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    if (command_.captures) {
      posix_spawn_file_actions_adddup2(&files, output_.get(), STDOUT_FILENO);
      posix_spawn_file_actions_adddup2(&files, errors_.get(), STDERR_FILENO);
    }
    posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1);
    // dedupd blocks some signals and ignores others.
    sigset_t signals;
    posix_spawnattr_t manner;
    posix_spawnattr_init(&manner);
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&manner, &signals);
    sigfillset(&signals);
    posix_spawnattr_setsigdefault(&manner, &signals);
    posix_spawnattr_setflags(&manner,
                             POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    const int code =
        posix_spawnp(&process_, program().c_str(), &files, &manner,
                     pointers_to(command_.words).data(), pointers_to(environment).data());
    posix_spawnattr_destroy(&manner);
    posix_spawn_file_actions_destroy(&files);
    if (code != 0) throw SystemError(code, "Cannot run " + program());
  }

  std::optional<JobResult> poll() override {
    int status = 0;
    const pid_t ended = waitpid(process_, &status, WNOHANG);
    if (ended < 0) return JobResult{false, program() + " ended, but its status is lost"};
    if (ended > 0) return result_of(status);
    if (!is_late_ && command_.limit &&
        std::chrono::steady_clock::now() - began_ >= *command_.limit) {
      is_late_ = true;
      kill(-process_, SIGKILL);
    }
    return std::nullopt;
  }

 private:
  const std::string& program() const { return command_.words.front(); }

  JobResult result_of(int status) const {
    if (status == 0) return {true, output_in(output_)};
    if (is_late_ && command_.limit)
      return {false, fmt::format("{} was killed after {} s", program(), command_.limit->count())};
    if (WIFSIGNALED(status))
      return {false, fmt::format("{} was ended by signal {}", program(), WTERMSIG(status))};
    if (const std::string errors = output_in(errors_); !errors.empty()) return {false, errors};
    return {false, fmt::format("{} exited with status {}", program(), WEXITSTATUS(status))};
  }

  Command command_;
  FileDescriptor output_;
  FileDescriptor errors_;
  pid_t process_ = 0;
  std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
  bool is_late_ = false;
};

class FailedJob final : public Job {
 public:
  explicit FailedJob(std::string cause) : cause_(std::move(cause)) {}

  std::optional<JobResult> poll() override { return JobResult{false, cause_}; }

 private:
  std::string cause_;
};

}  // namespace

JobResult Job::wait() {
  while (true) {
    if (const auto result = poll()) return *result;
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  }
}

std::unique_ptr<Job> start_command(const Command& command) {
  try {
    return std::make_unique<Child>(command);
  } catch (const Error& error) {
    return failed_job(error.what());
  }
}

std::unique_ptr<Job> failed_job(const std::string& cause) {
  return std::make_unique<FailedJob>(cause);
}

std::string kind_name(Order::Kind kind) { return kind == Order::kNotify ? "notify" : "autoextend"; }

std::unique_ptr<Job> start_order(const Order& order, const Words& notify) {
  if (order.kind == Order::kAutoextend) {
    std::error_code error;
    const std::string dedupctl =
        std::filesystem::read_symlink("/proc/self/exe", error).replace_filename("dedupctl");
    // It has no limit, since an LVM that is killed may leave the device suspended.
    return start_command(
        {.words = {dedupctl, "autoextend", "--json", "/dev/mapper/" + order.volume},
         .captures = true});
  }
  if (notify.empty()) return failed_job(kNoProgram);
  return start_command(
      {.words = notify,
       .environment = {"DEDUP_VOLUME=" + order.volume, "DEDUP_EVENT=" + order.event,
                       "DEDUP_MESSAGE=" + order.message, "DEDUP_TIME=" + order.time},
       .limit = kNotifyLimit});
}

}  // namespace dedup::alerts
