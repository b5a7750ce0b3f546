// SPDX-License-Identifier: GPL-2.0-or-later
// help.
#include <fmt/format.h>

#include "base/error.hpp"
#include "commands.hpp"

namespace dedup {
namespace {

struct HelpOptions {
  const CLI::App* app = nullptr;
  std::vector<std::string> words;
};

const CLI::App& command_below(const CLI::App& parent, const std::string& name,
                              const std::string& path) {
  std::string names;
  for (const CLI::App* below : parent.get_subcommands({})) {
    if (below->get_name() == name) return *below;
    if (!below->get_group().empty()) names += " " + below->get_name();
  }
  throw UsageError(fmt::format("{} has no command '{}'{}{}", path, name,
                               names.empty() ? "" : ". There are:", names));
}

ExitStatus run_help(const HelpOptions& options) {
  const CLI::App* command = options.app;
  std::string path = command->get_name();
  for (const std::string& word : options.words) {
    command = &command_below(*command, word, path);
    path += " " + word;
  }
  // App::help() would describe the command that is running.
  return report(command->get_formatter()->make_help(command, path, CLI::AppFormatMode::Normal));
}

}  // namespace

void add_help_command(CLI::App& app, Action& action) {
  auto [help, options] = add_command(app, action, "help", "Describe a command", run_help);
  options.app = &app;
  help.add_option("COMMAND", options.words, "Such as clone, or cluster join")->type_name("");
}

}  // namespace dedup
