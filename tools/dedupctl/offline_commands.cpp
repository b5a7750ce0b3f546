// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline_commands.hpp"

#include <dm-dedup/settings.h>
#include <fmt/format.h>

#include <deque>
#include <nlohmann/json.hpp>

#include "error.hpp"
#include "json.hpp"
#include "offline/findings.hpp"
#include "pass_commands.hpp"
#include "scan_devices.hpp"
#include "signatures.hpp"
#include "text.hpp"

namespace dedup {
namespace {

// Whatever this file's commands may be given.
struct Request {
  DevicePaths devices;
  std::optional<std::string> memory;
  std::vector<std::string> members;
  std::string target;
  std::optional<std::string> undo;
  std::optional<std::string> revert;
  std::optional<std::string> size;
  std::optional<std::string> rate;
  HeaderHints hints;
  bool dry_run = false;
  bool keep_going = false;
  bool overwrite = false;
  bool json = false;

  Output output() const { return {stdout, json, devices.data}; }

  OfflineOptions options() const {
    __u64 bytes = sysconf(_SC_PHYS_PAGES) / 4 * sysconf(_SC_PAGESIZE);
    if (memory && (!dd_parse_size(memory->c_str(), &bytes) || bytes < 1 << 20)) {
      throw UsageError(fmt::format("--memory '{}' is not a size of 1M or more", *memory));
    }
    return {bytes, true};
  }
};

bool lacks_superblock(const FileDevice* device) {
  return device != nullptr && probe_header(*device).header.super.magic[0] == 0;
}

// With --json, a script gets a verdict also for devices that hold no volume that can be checked.
Volume open_for_check(const Devices& devices, bool json) {
  try {
    return Volume(devices);
  } catch (const Error& error) {
    if (!json) throw;
    // The wrong pair of devices, or a newer format, says nothing about damage.
    Json verdict{{"damaged", nullptr}, {"error", error.what()}};
    if (lacks_superblock(devices.data.get()) || lacks_superblock(devices.metadata.get())) {
      verdict["damaged"] = true;
      verdict["damage"].push_back({{"kind", "superblock"}, {"text", error.what()}});
      verdict["damage_count"] = 1;
    }
    print_json(verdict);
    throw;
  }
}

// A device that was found rather than named may be in use, which leaves the audit incomplete.
AuditReport audit_devices(const Request& request) {
  const OfflineOptions options = request.options();
  FileDevice shared(request.devices.data, Access::kPeek);
  const Uuid cluster = to_uuid(Slots(shared).label().uuid);
  const bool searches = request.members.empty() && !shared.is_image();
  std::deque<FileDevice> opened;
  std::vector<BlockDevice*> devices;
  std::vector<std::string> refusals;
  for (const std::string& path : searches ? find_metadata_devices(cluster) : request.members) {
    if (std::ranges::any_of(
            opened, [&](const FileDevice& each) { return is_same_file(each.name(), path); })) {
      continue;
    }
    try {
      devices.push_back(&opened.emplace_back(path, Access::kRead));
    } catch (const Error& error) {
      if (!searches) throw;
      refusals.emplace_back(error.what());
    }
  }
  AuditReport report = audit_cluster(shared, devices, options);
  report.notes.insert(report.notes.end(), refusals.begin(), refusals.end());
  return report;
}

ExitStatus run_audit(const Request& request) {
  try {
    const AuditReport report = audit_devices(request);
    print_findings(request.output(), report);
    return failure_if(!report.damage.empty() || !report.is_complete());
  } catch (const UsageError&) {
    throw;
  } catch (const Error& error) {
    if (request.json)
      print_json({{"damaged", nullptr}, {"complete", false}, {"error", error.what()}});
    throw;
  }
}

bool asks_for_audit(const Request& request) {
  if (request.devices.metadata) return false;
  return !request.members.empty() ||
         is_shared_device(FileDevice(request.devices.data, Access::kPeek));
}

ExitStatus run_check(const Request& request) {
  const OfflineOptions options = request.options();
  if (asks_for_audit(request)) return run_audit(request);
  const Devices devices = open_volume_devices(request.devices, Access::kRead);
  const CheckReport report = check_volume(open_for_check(devices, request.json), options);
  print_findings(request.output(), report);
  return failure_if(!report.damage.empty());
}

ExitStatus run_verify(const Request& request) {
  if (!request.devices.metadata && names_running_volume(request.devices.data)) {
    return verify_running_volume(request.devices.data, request.rate, request.json);
  }
  if (request.rate) throw UsageError("--rate is for a running volume: see dedupctl list");
  const OfflineOptions options = request.options();
  const Devices devices = open_volume_devices(request.devices, Access::kRead);
  const VerifyReport report = verify_volume(Volume(devices), options);
  print_findings(request.output(), report);
  return failure_if(report.found_damage());
}

// Its blocks may since have been given to other members, whose data would be copied for its own.
// A failing device is what an export is for, so a slot that says nothing only earns a warning.
bool is_former_member(const Devices& devices, const dd_super& super) {
  if (!is_in_cluster(super)) return false;
  std::string cause = "The slot on the shared device is damaged";
  try {
    const Slot slot = Slots(*devices.data).read().at(__le64_to_cpu(super.slot));
    if (!slot.damaged) return !slot.is_taken_by(to_uuid(super.uuid));
  } catch (const Error& error) {
    cause = error.what();
  }
  fmt::print(stderr, "dedupctl: {}. If this member was forgotten, the copy may hold others' data\n",
             printable(cause));
  return false;
}

ExitStatus run_export(const Request& request) {
  const ExportOptions options{request.options(), request.keep_going};
  const Devices devices = open_volume_devices(request.devices, Access::kRead);
  const Volume volume(devices);
  const bool is_doubtful = is_former_member(devices, volume.header().super);
  const std::string doubt = volume.metadata().name() +
                            ": The volume is no longer a member of the cluster, so any block of a "
                            "copy may be another member's data";
  if (is_doubtful && !request.keep_going) throw Error(doubt + ": --keep-going makes one anyway");
  ExportTarget target(request.target, volume, request.overwrite);
  const ExportReport report = export_volume(volume, target, options);
  print_findings(request.output(), report);
  if (is_doubtful) throw Error(doubt);
  return failure_if(!report.ranges.empty());
}

// The second superblock outlives a mkfs, and must not lead a repair to destroy the new filesystem.
void refuse_reused_device(const BlockDevice& device) {
  const auto found = scan_signatures(dynamic_cast<const FileDevice&>(device)).found;
  if (found.empty()) return;
  throw Error(fmt::format("{}: The device now holds {}, which a repair would destroy: see --force",
                          device.name(), found.front().description));
}

ExitStatus run_repair(const Request& request) {
  RepairOptions options{request.options(), request.dry_run, request.undo, request.hints};
  if (request.size) options.hints.logical_blocks = parse_blocks(*request.size, "--size");
  if (!request.hints.force) options.before_reclaiming = refuse_reused_device;
  const Devices devices =
      open_volume_devices(request.devices, request.dry_run ? Access::kRead : Access::kWrite);
  const DevicePair pair{*devices.data, devices.metadata ? *devices.metadata : *devices.data};
  if (request.revert) {
    print_reverted(request.output(), revert_repair(pair, *request.revert, request.dry_run, true),
                   request.dry_run);
    return ExitStatus::kSuccess;
  }
  const RepairReport report = repair_volume(pair, options);
  print_findings(request.output(), report, request.dry_run);
  return failure_if(request.dry_run ? !report.damage.empty() : report.lost_data());
}

std::pair<CLI::App&, Request&> add_offline_command(CLI::App& app, Action& action,
                                                   const std::string& name,
                                                   const std::string& description,
                                                   ExitStatus (*run)(const Request&)) {
  auto [command, request] = add_command(app, action, name, description, run);
  add_device_options(command, request.devices);
  add_json_flag(command, request.json);
  if (name != "export") {
    add_optional(
        command, "--memory", request.memory,
        "At most this much, by default a quarter of RAM; less means more passes over the map")
        ->type_name("SIZE");
  }
  return {command, request};
}

void add_repair_command(CLI::App& app, Action& action) {
  auto [repair, request] =
      add_offline_command(app, action, "repair", "Mend a stopped volume's metadata", run_repair);
  repair.add_flag("--dry-run", request.dry_run, "Report what would be done, and write nothing");
  CLI::Option* undo =
      add_optional(repair, "--undo", request.undo,
                   "A new file for what is overwritten; by default dedup-*.undo in this folder")
          ->type_name("FILE");
  add_optional(repair, "--revert", request.revert, "Take back the repair that wrote this undo file")
      ->type_name("FILE")
      ->excludes(undo);
  repair.add_flag(
      "--force", request.hints.force,
      "Go on over another signature, with no proof that DEV is right, or on another host's member");

  const std::string group = "If every superblock is lost";
  add_optional(repair, "--size", request.size, "The logical size that the volume had")
      ->type_name("SIZE")
      ->group(group);
  add_optional(repair, "--name", request.hints.name, "Its name")->type_name("NAME")->group(group);
  add_optional(repair, "--sector-size", request.hints.sector_size, "Its sector size")
      ->check(CLI::IsMember({DD_SECTOR_SIZE, DD_BLOCK_SIZE}))
      ->group(group);
  repair.footer("Exits with 1 if data was lost, or with --dry-run if there is any damage.");
}

}  // namespace

void add_offline_commands(CLI::App& app, Action& action) {
  auto [check, checking] = add_offline_command(
      app, action, "check", "Look for damage in a stopped volume's metadata", run_check);
  check
      .add_option("--member", checking.members,
                  "A member's metadata device, for a cluster's audit; may be repeated")
      ->allow_extra_args(false)
      ->excludes("--metadata")
      ->type_name("DEV");
  check.footer(
      "Exits with 1 if there is damage. What a power cut leaves is not damage.\n"
      "A shared device with no --metadata is audited with all its members, which must be stopped.");
  auto [verify, verifying] = add_offline_command(
      app, action, "verify", "Compare a volume's data with its fingerprints", run_verify);
  add_optional(verify, "--rate", verifying.rate,
               "For a running volume: bytes a second, by default 100M; 0 is no limit")
      ->type_name("SIZE");
  verify.footer(
      "DEV may also be a running volume's NAME.\nLists every range that is wrong, unreadable or "
      "lost, and then exits with 1.");
  add_repair_command(app, action);

  auto [command, request] = add_offline_command(
      app, action, "export", "Copy a stopped volume's content to an image or a device", run_export);
  command.add_option("FILE", request.target, "A new sparse file, or a device to overwrite")
      ->required()
      ->type_name("");
  command.add_flag("--keep-going", request.keep_going,
                   "Write zeros for what cannot be read, list those ranges, and exit with 1; "
                   "also copy a cluster's forgotten member");
  command.add_flag("--force", request.overwrite,
                   "Overwrite an existing file, or a device that holds a known signature");
}

}  // namespace dedup
