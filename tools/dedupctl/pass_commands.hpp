// SPDX-License-Identifier: GPL-2.0-or-later
// The commands for background work: optimize, pause, resume, and verify on a running volume.
#pragma once

#include "command.hpp"

namespace dedup {

void add_pass_commands(CLI::App& app, Action& action);
// `arguments` is the whole command line, without the program.
void add_cluster_commands(CLI::App& app, Action& action, const std::vector<const char*>& arguments);

// Whether `verify` was given a running volume, or one of its devices.
bool names_running_volume(const std::string& argument);

struct OnlineVerifyRequest {
  std::string name;
  std::optional<std::string> rate;
  // With one, it mends what it finds. For a pool, that is a copy of one `disk`.
  std::optional<std::string> backup;
  std::optional<std::string> disk;
  bool names_files;
  bool json;
};

ExitStatus verify_running_volume(const OnlineVerifyRequest& request);
// Throws if that is one of the volume's own devices.
std::unique_ptr<FileDevice> open_backup(const std::string& path, const DevicePaths& volume);

}  // namespace dedup
