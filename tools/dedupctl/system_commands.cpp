// SPDX-License-Identifier: GPL-2.0-or-later
#include "system_commands.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <iostream>
#include <nlohmann/json.hpp>

#include "admin/autostart.hpp"
#include "admin/roster.hpp"
#include "admin/scan_devices.hpp"
#include "admin/stopping.hpp"
#include "base/error.hpp"
#include "base/json.hpp"
#include "base/table.hpp"
#include "base/text.hpp"
#include "completion.hpp"
#include "live/module.hpp"
#include "live/running.hpp"
#include "manual.hpp"
#include "pass/heat.hpp"

namespace dedup {
namespace {

struct SystemRequest {
  const CLI::App* app = nullptr;
  std::optional<std::string> device;
  std::optional<std::string> removed;
  std::string page;
  bool add_running = false;
  bool udev = false;
  bool json = false;
};

std::string versions_text() {
  const std::string module = loaded_module_version();
  return fmt::format("dedupctl {}.{}.{}\nmodule {}\nformat {}", DD_VERSION_MAJOR, DD_VERSION_MINOR,
                     DD_VERSION_PATCH, module.empty() ? "not loaded" : module, DD_FORMAT_VERSION);
}

Json scan_json(const std::vector<ScanResult>& results) {
  const auto or_null = [](const std::string& text) { return text.empty() ? Json() : Json(text); };
  Json list = Json::array();
  for (const ScanResult& result : results) {
    list.push_back({{"name", or_null(result.name)},
                    {"uuid", or_null(result.uuid)},
                    {"state", state_name(result.state)},
                    {"devices", result.devices},
                    {"detail", or_null(result.detail)}});
  }
  return list;
}

std::string scan_line(const ScanResult& result) {
  return printable(fmt::format("{} on {}: {}{}{}", result.name.empty() ? "A volume" : result.name,
                               fmt::join(result.devices, " and "), state_name(result.state),
                               result.detail.empty() ? "" : ". ", result.detail));
}

ExitStatus run_scan(const SystemRequest& request) {
  const std::vector<ScanResult> results =
      request.device ? start_volume_of(*request.device, request.udev) : start_all_volumes();
  ExitStatus status = ExitStatus::kSuccess;
  for (const ScanResult& result : results) {
    if (result.state == ScanResult::State::kFailed) status = ExitStatus::kFailure;
    if (!request.json) fmt::print("{}\n", scan_line(result));
  }
  if (request.json) {
    print_json(scan_json(results));
  } else if (results.empty()) {
    fmt::print("No device holds a volume\n");
  }
  return status;
}

ExitStatus run_shutdown(const SystemRequest& /*request*/) {
  for (const RunningVolume& volume : RunningVolume::all()) pass::save_heat(volume.name());
  const std::vector<std::string> refusals = stop_all_volumes();
  for (const std::string& refusal : refusals) complain(refusal);
  return failure_if(!refusals.empty());
}

ExitStatus run_autostart(const SystemRequest& request) {
  if (request.add_running) record_running_volumes();
  if (request.removed) {
    const std::string name =
        running_volume_at(*request.removed).value_or(without_mapper_folder(*request.removed));
    const auto entry = roster::find_name(name);
    if (!entry)
      throw Error(name + ": No volume of this name starts at boot: see dedupctl autostart");
    roster::remove(entry->uuid);
  }
  Rows rows{{"NAME", "UUID"}};
  Json list = Json::array();
  for (const roster::Entry& entry : roster::all()) {
    rows.push_back({entry.name, entry.uuid});
    list.push_back({{"name", entry.name}, {"uuid", entry.uuid}});
  }
  if (request.json) return report(json_document(list));
  return report(list.empty() ? "This host has no volume on record\n" : aligned(rows));
}

void add_autostart_command(CLI::App& app, Action& action) {
  auto [command, request] = add_command(
      app, action, "autostart", "List the volumes that this host starts at boot", run_autostart);
  CLI::Option* add = command.add_flag("--add-running", request.add_running,
                                      "First add those that are running, and not read-only");
  add_optional(command, "--remove", request.removed,
               "First take this one off, until it is next started by hand")
      ->type_name("NAME")
      ->excludes(add);
  add_json_flag(command, request.json);
}

ExitStatus run_udev_probe(const SystemRequest& request) {
  return report(udev_properties(request.device.value_or("")));
}

ExitStatus run_manual(const SystemRequest& request) {
  return report(request.page == "commands" ? commands_manual(*request.app) : tables_manual());
}

// The words come on standard input, a line each, so that none is taken for an option.
ExitStatus run_complete(const SystemRequest& request) {
  std::vector<std::string> words;
  for (std::string word; std::getline(std::cin, word);) words.push_back(word);
  for (const std::string& word : completions(*request.app, words)) fmt::print("{}\n", word);
  return ExitStatus::kSuccess;
}

void add_hidden_commands(CLI::App& app, Action& action) {
  auto [probe, probing] = add_command(app, action, "udev-probe", "For udev", run_udev_probe);
  add_optional(*probe.group(""), "DEV", probing.device, "")->required();

  auto [manual, writing] = add_command(app, action, "manual", "For manual pages", run_manual);
  writing.app = &app;
  manual.group("")
      ->add_option("PART", writing.page)
      ->required()
      ->check(CLI::IsMember({"commands", "tables"}));

  auto [complete, completing] = add_command(app, action, "complete", "For bash", run_complete);
  completing.app = &app;
  complete.group("");
}

}  // namespace

void add_system_commands(CLI::App& app, Action& action) {
  app.set_version_flag("--version", versions_text,
                       "Show the versions of the tool, the loaded module and the format");

  auto [scan, scanning] = add_command(
      app, action, "scan", "Start every complete volume found, under its stored name", run_scan);
  CLI::Option* device =
      add_optional(scan, "DEV", scanning.device, "Only the volume that this device is part of");
  scan.add_flag("--udev", scanning.udev,
                "As at boot: only if it is this host's, on devices that udev has linked")
      ->needs(device);
  add_json_flag(scan, scanning.json);

  add_command(app, action, "shutdown", "Stop every volume that is not in use", run_shutdown);
  add_autostart_command(app, action);
  add_hidden_commands(app, action);
}

}  // namespace dedup
