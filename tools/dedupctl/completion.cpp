// SPDX-License-Identifier: GPL-2.0-or-later
#include "completion.hpp"

#include <dm-dedup/settings.h>
#include <fmt/format.h>

#include <filesystem>
#include <fstream>
#include <span>

#include "pool/devices.hpp"
#include "pool/names.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

using Candidates = std::vector<std::string>;

// From sysfs, which needs no rights.
Candidates running_volume_names() {
  Candidates names;
  std::error_code error;
  for (const auto& disk : std::filesystem::directory_iterator("/sys/block", error)) {
    if (!std::filesystem::exists(disk.path() / "dedup", error)) continue;
    std::getline(std::ifstream(disk.path() / "dm/name"), names.emplace_back());
  }
  return names;
}

// Each pool's name as a start, and its disks and snapshots that are started.
Candidates disk_names(bool may_be_pool) {
  Candidates names;
  for (const dev_t volume : running_volume_numbers()) {
    if (first_line(sysfs_folder(volume) / "dedup/pool") != "true") continue;
    const std::string own = mapper_name(volume);
    const std::string prefix = pool::device_name(own, "");
    names.push_back(may_be_pool ? own : own + "/");
    for (const auto& [id, name] : pool::started_devices(volume)) {
      if (name.starts_with(prefix)) names.push_back(own + "/" + name.substr(prefix.size()));
    }
  }
  return names;
}

Candidates values_of(const dd_setting_info& setting) {
  Candidates found;
  if (setting.allows_auto) found.emplace_back("auto");
  if (setting.allows_off) found.emplace_back("off");
  if (setting.type != DD_TYPE_WORD) return found;
  for (__u64 value = 0; value <= setting.max; ++value) found.emplace_back(setting.words[value]);
  return found;
}

Candidates assignment_candidates(const std::string& typed) {
  Candidates found;
  for (const dd_setting_info& setting : dd_settings) {
    const std::string start = fmt::format("{}=", setting.key);
    if (!typed.starts_with(start)) {
      found.push_back(start);
      continue;
    }
    for (const std::string& value : values_of(setting)) found.push_back(start + value);
  }
  return found;
}

Candidates value_candidates(const CLI::App& command, const CLI::Option& option,
                            const std::string& typed) {
  const std::string name = option.get_name();
  const std::string type = option.get_type_name();
  if (name == "SETTING" || type == "KEY=VALUE") return assignment_candidates(typed);
  if (type.find('|') != std::string::npos) return CLI::detail::split(type, '|');
  if (name == "PROPERTY") return {"quota=", "autostart=on", "autostart=off"};
  if (name == "POOL" || name == "DISK" || name == "SNAPSHOT" || name == "--from")
    return disk_names(name == "POOL");
  const bool names_a_new_one = command.get_name() == "create" || command.get_name() == "start";
  if ((name == "NAME" && !names_a_new_one) || name == "--into") return running_volume_names();
  Candidates found;
  if (name == "KEY") {
    for (const dd_setting_info& setting : dd_settings) found.emplace_back(setting.key);
  } else if (name == "ACTION") {
    // Its description lists the forms, each of which begins with its verb.
    for (const std::string& form : CLI::detail::split(option.get_description(), '|')) {
      std::istringstream(form) >> found.emplace_back();
    }
  }
  return found;
}

Candidates next_candidates(const CLI::App& command, size_t position, const std::string& typed) {
  Candidates found;
  if (typed.starts_with('-')) {
    for (const CLI::Option* option : command.get_options()) {
      if (option->get_group().empty()) continue;
      for (const std::string& name : option->get_lnames()) found.push_back("--" + name);
    }
    return found;
  }
  for (const CLI::Option* option : command.get_options()) {
    if (!option->get_positional()) continue;
    if (position-- == 0 || option->get_items_expected_max() > 1) {
      return value_candidates(command, *option, typed);
    }
  }
  for (const CLI::App* below : command.get_subcommands({})) {
    if (!below->get_group().empty()) found.push_back(below->get_name());
  }
  return found;
}

}  // namespace

std::vector<std::string> completions(const CLI::App& app, const std::vector<std::string>& words) {
  if (words.empty()) return {};
  const CLI::App* command = &app;
  const CLI::Option* awaits_value = nullptr;
  size_t position = 0;
  for (const std::string& word : std::span(words).first(words.size() - 1)) {
    const auto named =
        command->get_subcommands([&](const CLI::App* below) { return below->get_name() == word; });
    if (awaits_value != nullptr) {
      awaits_value = nullptr;
    } else if (word.starts_with('-')) {
      const CLI::Option* option = command->get_option_no_throw(word);
      if (option != nullptr && option->get_items_expected_max() > 0) awaits_value = option;
    } else if (named.empty()) {
      ++position;
    } else if (word == "help") {
      // What follows is a command, as if it stood first.
      continue;
    } else {
      command = named.front();
      position = 0;
    }
  }
  const std::string& typed = words.back();
  Candidates found = awaits_value != nullptr ? value_candidates(*command, *awaits_value, typed)
                                             : next_candidates(*command, position, typed);
  if (command->get_name() == "set" && position > 1) {
    const int setting = dd_setting_find(words[words.size() - 2].c_str());
    if (setting >= 0) found = values_of(dd_settings[setting]);
  }
  std::erase_if(found, [&](const std::string& word) { return !word.starts_with(typed); });
  return found;
}

}  // namespace dedup
