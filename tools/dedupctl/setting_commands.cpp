// SPDX-License-Identifier: GPL-2.0-or-later
// get, set and unset.
#include <fmt/format.h>

#include "base/error.hpp"
#include "commands.hpp"
#include "live/running.hpp"
#include "live/writable.hpp"
#include "report/report.hpp"

namespace dedup {
namespace {

struct SettingOptions {
  std::string name;
  std::optional<std::string> key;
  std::vector<std::string> words;
  bool json = false;
};

ExitStatus run_get(const SettingOptions& options) {
  const std::string key = options.key ? dd_settings[find_setting(*options.key)].key : "";
  const std::vector<SettingState> settings = RunningVolume::open(options.name).settings(key);
  return report(options.json ? settings_json(settings) : settings_text(settings));
}

ExitStatus run_set(const SettingOptions& options) {
  const std::vector<Assignment> assignments = parse_assignments(options.words);
  const RunningVolume volume = RunningVolume::open(options.name);
  if (volume.membership()) check_fit_for_member(volume.name(), assignments);
  for (const Assignment& assignment : assignments) {
    if (volume.store(assignment)) continue;
    complain(
        fmt::format("{}: {} is changed but not stored, because the volume cannot be written: {}",
                    volume.name(), assignment.key(), why_unwritable(volume)));
  }
  return ExitStatus::kSuccess;
}

ExitStatus run_unset(const SettingOptions& options) {
  std::vector<std::string> keys;
  keys.reserve(options.words.size());
  for (const std::string& word : options.words)
    keys.emplace_back(dd_settings[find_setting(word)].key);
  const RunningVolume volume = RunningVolume::open(options.name);
  for (const std::string& key : keys) {
    try {
      volume.send("unset " + key);
    } catch (const SystemError& error) {
      if (error.code() != EROFS) throw;
      throw Error(fmt::format("{}: {} stays as it is, because the volume cannot be written: {}",
                              volume.name(), key, why_unwritable(volume)));
    }
    const SettingState now = volume.settings(key).at(0);
    if (now.source != dd_source_names[DD_SOURCE_TABLE]) continue;
    complain(fmt::format("{}: {} is {} until the volume stops, because its table line says so",
                         volume.name(), key, now.value));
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
  set.add_option("SETTING", setting.words,
                 "KEY=VALUE or KEY VALUE; if one is wrong, none is applied")
      ->required()
      ->type_name("");
  set.footer(settings_help());

  auto [unset, unsetting] = add_command(
      app, action, "unset", "Remove stored settings, so that they follow the default", run_unset);
  add_name(unset, unsetting.name);
  unset.add_option("KEY", unsetting.words, "A setting; if one is wrong, none is removed")
      ->required()
      ->type_name("");
  unset.footer(settings_help());
}

}  // namespace dedup
