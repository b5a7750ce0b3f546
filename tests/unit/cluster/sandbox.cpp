// SPDX-License-Identifier: GPL-2.0-or-later
#include "sandbox.hpp"

#include <arpa/inet.h>
#include <fcntl.h>
#include <fmt/format.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <fstream>
#include <sstream>

#include "base/error.hpp"

namespace dedup::sim {

TemporaryFolder::TemporaryFolder() {
  std::string name = std::filesystem::temp_directory_path() / "dedup-cluster-XXXXXX";
  if (mkdtemp(name.data()) == nullptr) throw SystemError(errno, name);
  path_ = name;
}

TemporaryFolder::~TemporaryFolder() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

Port::Port() : socket_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof(address);
  const int on = 1;
  if (bind(socket_.get(), generic, size) != 0 || getsockname(socket_.get(), generic, &size) != 0 ||
      setsockopt(socket_.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) != 0) {
    throw SystemError(errno, "Reserving a loopback port");
  }
  number_ = ntohs(address.sin_port);
}

std::string Port::url(const std::string& scheme) const {
  return fmt::format("{}://127.0.0.1:{}", scheme, number_);
}

int Port::listen() const {
  if (::listen(socket_.get(), SOMAXCONN) != 0) throw SystemError(errno, url());
  return socket_.get();
}

Process::Process(std::vector<std::string> command, const std::string& log, bool inherit) {
  std::vector<char*> arguments(command.size() + 1);
  for (size_t i = 0; i < command.size(); ++i) arguments[i] = command[i].data();
  std::array<char*, 1> empty{};
  const FileDescriptor output(open(log.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
  if (!output) throw SystemError(errno, log);
  pid_ = fork();
  if (pid_ < 0) throw SystemError(errno, command[0]);
  if (pid_ != 0) return;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  dup2(output.get(), STDOUT_FILENO);
  dup2(output.get(), STDERR_FILENO);
  execvpe(arguments[0], arguments.data(), inherit ? environ : empty.data());
  _exit(127);
}

Process::~Process() {
  if (pid_ != 0) kill(pid_, SIGKILL);
  wait();
}

bool Process::is_running() {
  if (pid_ != 0 && waitpid(pid_, &status_, WNOHANG) != 0) pid_ = 0;
  return pid_ != 0;
}

bool Process::wait() {
  if (pid_ != 0) waitpid(std::exchange(pid_, 0), &status_, 0);
  return status_ == 0;
}

std::string read_text(const std::string& path) {
  std::ostringstream text;
  text << std::ifstream(path).rdbuf();
  return text.str();
}

std::string run_command(const std::vector<std::string>& command, bool inherit) {
  const TemporaryFolder folder;
  const bool succeeded = Process(command, folder / "log", inherit).wait();
  std::string output = read_text(folder / "log");
  if (!succeeded) throw Error(fmt::format("{} failed: {}", command[0], output));
  return output;
}

}  // namespace dedup::sim
