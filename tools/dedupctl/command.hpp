// SPDX-License-Identifier: GPL-2.0-or-later
// How a command joins dedupctl:
//
//   auto [command, options] = add_command<InfoOptions>(app, action, "info", "Describe it", info);
//   add_device_options(command, options.devices);
//   add_json_flag(command, options.json);
//
// A command returns its status, or throws: UsageError exits with 2, and anything else with 1.
#pragma once

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <functional>
#include <iostream>
#include <memory>
#include <optional>

#include "admin/locate.hpp"
#include "base/text.hpp"
#include "sys/device.hpp"

namespace dedup {

// The last is what monitoring plugins give when they cannot tell.
enum class ExitStatus { kSuccess = 0, kFailure = 1, kUsage = 2, kUnknown = 3 };

inline ExitStatus failure_if(bool failed) {
  return failed ? ExitStatus::kFailure : ExitStatus::kSuccess;
}

inline void complain(std::string_view message) {
  std::cerr << "dedupctl: " << printable(message) << '\n';
}

inline ExitStatus report(const std::string& text) {
  std::fputs(text.c_str(), stdout);
  return ExitStatus::kSuccess;
}

// The command that was chosen. It runs once the whole command line has been accepted.
using Action = std::function<ExitStatus()>;

// Returns the subcommand, and the options to bind to it, which live as long as `app`.
template <typename Options>
std::pair<CLI::App&, Options&> add_command(CLI::App& app, Action& action, const std::string& name,
                                           const std::string& description,
                                           ExitStatus (*run)(const Options&)) {
  const auto options = std::make_shared<Options>();
  CLI::App* command = app.add_subcommand(name, description);
  command->callback([&action, options, run] { action = [options, run] { return run(*options); }; });
  return {*command, *options};
}

// Tells an empty argument, such as a script's unset variable, from none.
template <typename T>
CLI::Option* add_optional(CLI::App& command, const std::string& name, std::optional<T>& value,
                          const std::string& description) {
  return command
      .add_option_function<T>(
          name, [&value](const T& given) { value = given; }, description)
      ->type_name("");
}

inline void add_name(CLI::App& command, std::string& name) {
  command.add_option("NAME", name, "The volume: its name, its path or one of its devices")
      ->required()
      ->type_name("");
}

inline void add_metadata_option(CLI::App& command, DevicePaths& paths) {
  command
      .add_option_function<std::string>(
          "--metadata", [&paths](const std::string& path) { paths.metadata = path; },
          "The device that holds the metadata, if it has its own")
      ->type_name("DEV");
}

// DEV and --metadata, as they were typed.
inline void add_plain_device_options(
    CLI::App& command, DevicePaths& paths,
    const std::string& description = "The data device, or the volume's name") {
  command.add_option("DEV", paths.data, description)->required()->type_name("");
  add_metadata_option(command, paths);
}

// The same for a stopped volume, whose name becomes its devices. A running one's is refused.
inline void add_device_options(CLI::App& command, DevicePaths& paths) {
  add_plain_device_options(command, paths);
  // Only verify has a form for a running volume.
  command.parse_complete_callback([&paths, takes_running = command.get_name() == "verify"] {
    if (!takes_running || !running_volume_at(paths.data)) paths = locate_stopped_volume(paths);
  });
}

// For confirm().
inline void add_yes_flag(CLI::App& command, bool& yes) {
  command.add_flag("-y,--yes", yes, "Do not ask first");
}

inline void add_json_flag(CLI::App& command, bool& json) {
  command.add_flag("--json", json, "Report as JSON");
}

}  // namespace dedup
