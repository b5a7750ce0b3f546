// SPDX-License-Identifier: GPL-2.0-or-later
// get and set.
#include <fmt/format.h>

#include "commands.hpp"
#include "report.hpp"
#include "running.hpp"

namespace dedup {
namespace {

struct SettingOptions {
  std::string name;
  std::optional<std::string> key;
  std::vector<std::string> pairs;
  bool json = false;
};

ExitStatus run_get(const SettingOptions& options) {
  const std::string key = options.key ? dd_settings[find_setting(*options.key)].key : "";
  const std::vector<SettingState> settings = RunningVolume::open(options.name).settings(key);
  return report(options.json ? settings_json(settings) : settings_text(settings));
}

ExitStatus run_set(const SettingOptions& options) {
  const std::vector<Assignment> assignments = parse_assignments(options.pairs);
  const RunningVolume volume = RunningVolume::open(options.name);
  for (const Assignment& assignment : assignments) {
    if (volume.store(assignment)) continue;
    complain(fmt::format("{}: {} is changed but not stored, because the volume cannot be written",
                         volume.name(), assignment.key()));
  }
  return ExitStatus::kSuccess;
}

}  // namespace

void add_setting_commands(CLI::App& app, Action& action) {
  auto [get, getting] =
      add_command(app, action, "get", "Show settings, and where each came from", run_get);
  add_name(get, getting.name);
  add_optional(get, "KEY", getting.key, "Only this setting");
  add_json_flag(get, getting.json);
  get.footer(settings_help());

  auto [set, setting] =
      add_command(app, action, "set", "Change settings, and store them on the volume", run_set);
  add_name(set, setting.name);
  set.add_option("SETTING", setting.pairs, "KEY=VALUE; if one is wrong, none is applied")
      ->required()
      ->type_name("");
  set.footer(settings_help());
}

}  // namespace dedup
