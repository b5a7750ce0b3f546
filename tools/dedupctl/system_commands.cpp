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
#include "alerts/autoextend.hpp"
#include "alerts/relay.hpp"
#include "base/error.hpp"
#include "base/json.hpp"
#include "base/table.hpp"
#include "base/text.hpp"
#include "boot/root.hpp"
#include "completion.hpp"
#include "live/module.hpp"
#include "live/running.hpp"
#include "manual.hpp"
#include "pass/config.hpp"
#include "pass/heat.hpp"

namespace dedup {
namespace {

struct SystemRequest {
  const CLI::App* app = nullptr;
  std::optional<std::string> device;
  std::optional<std::string> removed;
  std::optional<std::string> config;
  std::optional<std::string> initramfs;
  std::string name;
  std::string page;
  bool force = false;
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

ExitStatus run_autoextend(const SystemRequest& request) {
  const alerts::Extension done = alerts::autoextend(request.name);
  if (!request.json) return report(printable(done.message) + "\n");
  return report(json_document({{"changed", done.changed},
                               {"message", done.message},
                               {"data_device_blocks", done.after.data_blocks},
                               {"metadata_device_blocks", done.after.metadata_blocks}}));
}

// It takes the way that a real event would.
ExitStatus run_test_notify(const SystemRequest& request) {
  const std::vector<std::string> notify = pass::load_config(request.config).notify;
  if (notify.empty()) {
    throw Error(request.config.value_or(pass::kDefaultConfigPath) +
                ": It names no program: add a line such as 'notify = dedup-mail root'");
  }
  const alerts::Order order{alerts::Order::kNotify, "test", "test",
                            "test: This is how trouble with a volume would be told",
                            std::to_string(std::time(nullptr))};
  const std::filesystem::path relay = alerts::kRelayFolder;
  std::error_code error;
  const bool by_unit = !request.config && is_directory(relay / kind_name(order.kind), error);
  const alerts::JobResult result =
      (by_unit ? relay_order(relay, order) : start_order(order, notify))->wait();
  if (!result.succeeded)
    throw Error(result.text + (by_unit ? ". Its output is in journalctl -u dedup-notify" : ""));
  if (request.json) return report(json_document({{"program", notify}, {"by_unit", by_unit}}));
  return report(printable(notify.front()) + " has taken the event" +
                (by_unit ? ", in dedup-notify.service\n" : "\n"));
}

void add_alert_commands(CLI::App& app, Action& action) {
  auto [extend, extending] =
      add_command(app, action, "autoextend",
                  "Extend the logical volumes below, if it is as full as autoextend_percent says",
                  run_autoextend);
  add_name(extend, extending.name);
  add_json_flag(extend, extending.json);

  auto [test, testing] = add_command(
      app, action, "test-notify", "Run dedupd's notify program for a test event", run_test_notify);
  add_optional(test, "--config", testing.config, "Run that of this configuration, from this shell")
      ->type_name("FILE");
  add_json_flag(test, testing.json);
}

ExitStatus run_relay(const SystemRequest& request) {
  using alerts::Order;
  serve_orders(alerts::kRelayFolder,
               request.name == kind_name(Order::kNotify) ? Order::kNotify : Order::kAutoextend);
  return ExitStatus::kSuccess;
}

ExitStatus run_root_volumes(const SystemRequest& request) {
  const std::vector<roster::Entry> volumes = boot::root_volumes();
  if (request.initramfs) boot::equip_initramfs(*request.initramfs, volumes, print_note);
  for (const roster::Entry& volume : volumes) fmt::print("{}\n", volume.name);
  return ExitStatus::kSuccess;
}

ExitStatus run_start_root(const SystemRequest& request) {
  return failure_if(!boot::start_root_volumes(request.force, print_note));
}

void add_unit_commands(CLI::App& app, Action& action) {
  auto [relay, relaying] = add_command(app, action, "relay", "For dedupd's units", run_relay);
  relay.group("")
      ->add_option("KIND", relaying.name)
      ->required()
      ->check(CLI::IsMember({"notify", "autoextend"}));

  auto [root, listing] =
      add_command(app, action, "root-volumes", "For the initramfs's makers", run_root_volumes);
  add_optional(*root.group(""), "--initramfs", listing.initramfs, "");

  auto [start, starting] =
      add_command(app, action, "start-root", "For the initramfs", run_start_root);
  start.group("")->add_flag("--force", starting.force);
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
  add_alert_commands(app, action);
  add_unit_commands(app, action);
  add_hidden_commands(app, action);
}

}  // namespace dedup
