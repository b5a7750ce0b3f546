// SPDX-License-Identifier: GPL-2.0-or-later
// What a test takes from the machine and gives back: folders, loopback ports and processes.
#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

#include "base/descriptor.hpp"

namespace dedup::sim {

class TemporaryFolder {
 public:
  TemporaryFolder();
  TemporaryFolder(const TemporaryFolder&) = delete;
  ~TemporaryFolder();

  std::string operator/(const std::string& name) const { return path_ / name; }

 private:
  std::filesystem::path path_;
};

// Stays bound, so that the port is nobody else's even while no server runs on it. Connections are
// then refused. A server that sets SO_REUSEADDR can listen on it.
class Port {
 public:
  Port();

  std::string url(const std::string& scheme = "http") const;
  // Connections then succeed, and wait for whoever accepts them from the descriptor.
  int listen() const;

 private:
  FileDescriptor socket_;
  unsigned number_ = 0;
};

// Is killed when this is destroyed, or when the thread that started it ends.
class Process {
 public:
  // Both outputs go to `log`. The environment is empty unless `inherit`.
  Process(std::vector<std::string> command, const std::string& log, bool inherit = false);
  Process(const Process&) = delete;
  ~Process();

  bool is_running();
  // Returns whether it succeeded.
  bool wait();

 private:
  pid_t pid_;
  int status_ = 0;
};

std::string read_text(const std::string& path);
// Returns the output. Throws it if the command fails.
std::string run_command(const std::vector<std::string>& command, bool inherit = false);

}  // namespace dedup::sim
