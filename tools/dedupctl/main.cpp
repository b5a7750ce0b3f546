// SPDX-License-Identifier: GPL-2.0-or-later
// dedupctl's command line. The work is done in tools/lib.
#include <fmt/format.h>

#include <iostream>

#include "base/error.hpp"
#include "commands.hpp"
#include "offline_commands.hpp"
#include "pass_commands.hpp"
#include "system_commands.hpp"

namespace dedup {
namespace {

// The values of an option whose type reads "a|b" may be in any letter case.
void ignore_case_of_choices(CLI::App& command) {
  for (CLI::Option* option : command.get_options()) {
    if (option->get_type_name().find('|') == std::string::npos) continue;
    option->transform([](const std::string& word) { return lower_case(word); });
  }
  for (CLI::App* below : command.get_subcommands({})) ignore_case_of_choices(*below);
}

ExitStatus run(int argc, char** argv) {
  CLI::App app("Manages dm-dedup volumes, which store each distinct 4 KiB block once.", "dedupctl");
  app.require_subcommand(0, 1);
  Action action;
  add_setup_commands(app, action);
  add_adopt_commands(app, action);
  add_estimate_command(app, action);
  add_query_commands(app, action);
  add_watch_commands(app, action);
  add_inspect_commands(app, action);
  add_setting_commands(app, action);
  add_range_command(app, action);
  add_change_commands(app, action);
  add_disk_commands(app, action);
  add_pass_commands(app, action);
  add_cluster_commands(app, action, {argv + std::min(argc, 1), argv + argc});
  add_offline_commands(app, action);
  add_system_commands(app, action);
  add_help_command(app, action);
  ignore_case_of_choices(app);
  // Set last, or the commands would inherit it.
  app.footer(
      "dedupctl help COMMAND describes each.\nExit status: 0 success, 1 failure or damage found, 2 "
      "wrong usage.");

  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    app.exit(request);
    return ExitStatus::kSuccess;
  } catch (const CLI::ParseError& error) {
    const auto chosen = app.get_subcommands();
    throw UsageError(fmt::format("{}: see dedupctl {}--help", error.what(),
                                 chosen.empty() ? "" : chosen.front()->get_name() + " "));
  }
  if (action) return action();
  std::cerr << app.help();
  return ExitStatus::kUsage;
}

}  // namespace
}  // namespace dedup

int main(int argc, char** argv) {
  using namespace dedup;
  try {
    const ExitStatus status = run(argc, argv);
    if (fflush(stdout) != 0 || ferror(stdout) != 0) throw Error("Cannot write to standard output");
    return static_cast<int>(status);
  } catch (const UsageError& error) {
    complain(error.what());
    return static_cast<int>(ExitStatus::kUsage);
  } catch (const std::exception& error) {
    complain(error.what());
    return static_cast<int>(ExitStatus::kFailure);
  }
}
