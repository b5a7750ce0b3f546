// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline_commands.hpp"

#include <fmt/format.h>

#include <ctime>
#include <deque>
#include <nlohmann/json.hpp>

#include "admin/scan_devices.hpp"
#include "admin/setup.hpp"
#include "base/error.hpp"
#include "base/json.hpp"
#include "base/text.hpp"
#include "manage/shifted.hpp"
#include "manage/stopped.hpp"
#include "offline/rivals.hpp"
#include "pass_commands.hpp"
#include "report/findings.hpp"
#include "sys/signatures.hpp"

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
  std::optional<std::string> backup;
  std::optional<std::string> disk;
  HeaderHints hints;
  Tolerance accepted;
  bool dry_run = false;
  bool read_only = false;
  bool keep_uncertain = false;
  bool as_is = false;
  bool keep_going = false;
  bool overwrite = false;
  bool names_files = false;
  bool json = false;

  Output output() const { return {stdout, json, devices.data}; }
  Output output(const Volume& volume) const {
    return {stdout, json, devices.data, pool::stopped_places(volume)};
  }

  OfflineOptions options() const { return offline_options(memory); }
};

bool lacks_superblock(const FileDevice* device) {
  return device != nullptr && probe_header(*device).header.super.magic[0] == 0;
}

// With --json, a script gets a verdict also for devices that hold no volume that can be checked.
Volume open_for_check(const Devices& devices, bool json) {
  try {
    return Volume(devices, {.short_devices = true, .different_ages = true});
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
  const Volume volume = open_for_check(devices, request.json);
  CheckReport report = check_volume(volume, options);
  if (report.damage.has(DamageKind::kMap) || report.bad_blocks != 0)
    pool::name_damaged_parts(volume, std::bind_front(&DamageList::add, &report.damage));
  for (std::string& fault : pool::disk_faults(volume))
    report.damage.add(DamageKind::kDisks, std::move(fault));
  print_findings(request.output(), report);
  return failure_if(!report.damage.empty());
}

// Returns the device with the map, unless the volume may be in use elsewhere.
const FileDevice& require_alone(const Devices& devices, const Volume& volume) {
  const FileDevice& claimed = devices.metadata ? *devices.metadata : *devices.data;
  const dd_super& super = volume.header().super;
  std::string rival = rival_fault(claimed, super);
  if (rival.empty() && is_in_cluster(super)) {
    rival = membership_fault(Slots(*devices.data), super, Host::current());
  }
  if (!rival.empty()) throw Error(claimed.name() + ": " + rival);
  return claimed;
}

// Also refuses devices that have been put to another use, or are one leg of an array.
void require_own_devices(const Devices& devices, const Volume& volume) {
  const auto require_ours = [](const FileDevice& device, const dd_header& header) {
    check_not_reused(device, header);
    check_not_a_leg(device, header);
  };
  require_ours(*devices.data, volume.data_header());
  if (devices.metadata) require_ours(*devices.metadata, volume.header());
  require_alone(devices, volume);
}

// The device is opened for writing only now, so that most runs leave no trace on it. `volume` still
// has the claim.
void record_findings(const Devices& devices, const Volume& volume, const VerifyReport& report) {
  FileDevice device(require_alone(devices, volume).name(), Access::kShare);
  store_findings(volume, report, device, time(nullptr));
}

Recording try_to_record(const Request& request, const Devices& devices, const Volume& volume,
                        const VerifyReport& report) {
  if (!changes_record(volume, report)) return Recording::kUnchanged;
  try {
    if (request.read_only) throw Error("--read-only was given");
    record_findings(devices, volume, report);
    return Recording::kUpdated;
  } catch (const Error& error) {
    complain(fmt::format("The volume's record of bad blocks is NOT UPDATED: {}", error.what()));
    return Recording::kNotUpdated;
  }
}

ExitStatus run_online_verify(const Request& request) {
  const char* idle = request.memory             ? "--memory"
                     : request.read_only        ? "--read-only"
                     : request.devices.metadata ? "--metadata"
                                                : nullptr;
  if (idle != nullptr) {
    throw UsageError(fmt::format("{} is for a stopped volume, and {} is running: leave it out",
                                 idle, request.devices.data));
  }
  return verify_running_volume({request.devices.data, request.rate, request.backup, request.disk,
                                request.names_files, request.json});
}

// A member's shared device may have other members running on it.
bool asks_for_online_verify(const Request& request) {
  const DevicePaths& paths = request.devices;
  return names_running_volume(paths.metadata.value_or(paths.data));
}

ExitStatus run_mend(const Request& request, const std::string& path) {
  const OfflineOptions options = request.options();
  const auto backup = open_backup(path, request.devices);
  const Devices devices = open_volume_devices(request.devices, Access::kRead);
  const Volume volume(devices);
  require_own_devices(devices, volume);
  require_mendable(volume, options);
  const pool::Shifted source(*backup, pool::stopped_part(volume, request.disk));
  FileDevice data(devices.data->name(), Access::kShare);
  VerifyReport found = verify_volume(volume, options);
  // That may have taken hours, in which another host may have started the volume.
  require_recordable(volume, volume.metadata());
  const BackupReport report = mend_from_backup(volume, found, source, data);
  const Recording recording = try_to_record(request, devices, volume, found);
  print_findings(request.output(volume), report);
  return failure_if(report.leaves_damage() || recording == Recording::kNotUpdated);
}

ExitStatus run_verify(const Request& request) {
  if (asks_for_online_verify(request)) return run_online_verify(request);
  if (request.rate) throw UsageError("--rate is for a running volume: see dedupctl list");
  if (request.names_files) {
    throw UsageError("--files is for a running volume: start it, and mount its filesystems");
  }
  if (request.backup) return run_mend(request, *request.backup);
  const OfflineOptions options = request.options();
  const Devices devices = open_volume_devices(request.devices, Access::kRead);
  const Volume volume(devices, {.short_devices = true});
  if (!volume.size_fault().empty()) complain(volume.size_fault());
  const VerifyReport report = verify_volume(volume, options);
  print_findings(request.output(volume), report, try_to_record(request, devices, volume, report));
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

// Why no copy of the volume can be taken for whole, or else empty.
std::string doubt_about(const Devices& devices, const Volume& volume) {
  if (!is_former_member(devices, volume.header().super)) return volume.age_fault();
  return volume.metadata().name() +
         ": The volume is no longer a member of the cluster, so any block of a copy may be another "
         "member's data";
}

ExitStatus run_export(const Request& request) {
  const bool streams = request.target == "-";
  if (streams && request.overwrite) {
    throw UsageError("--force is for a file or a device, not for standard output: leave it out");
  }
  ExportOptions options{request.options(), request.keep_going, request.as_is};
  const Devices devices = open_volume_devices(request.devices, Access::kRead);
  const Volume volume(devices, {.short_devices = true, .different_ages = true});
  const std::string doubt = doubt_about(devices, volume);
  if (!doubt.empty() && !request.keep_going) {
    throw Error(doubt + ". With --keep-going, export saves what it can");
  }
  if (!volume.size_fault().empty()) complain(volume.size_fault());
  options.part = pool::stopped_part(volume, request.disk);
  Output output = request.output(volume);
  if (options.part && output.places) output.places->add(*options.part, request.disk.value_or(""));
  std::unique_ptr<ExportSink> sink;
  if (streams) {
    output.file = stderr;
    sink = std::make_unique<ExportStream>(volume);
  } else {
    sink = std::make_unique<ExportTarget>(
        request.target, volume, request.overwrite,
        options.part ? std::optional(options.part->blocks) : std::nullopt);
  }
  const ExportReport report = export_volume(volume, *sink, options);
  print_findings(output, report);
  if (!doubt.empty()) throw Error(doubt);
  return failure_if(!report.ranges.empty());
}

// The second superblock outlives a mkfs, and must not lead a repair to destroy the new filesystem.
void refuse_reused_device(const BlockDevice& device) {
  const auto found = scan_signatures(dynamic_cast<const FileDevice&>(device)).found;
  if (found.empty()) return;
  throw Error(fmt::format("{}: The device now holds {}, which a repair would destroy: see --force",
                          device.name(), found.front().description));
}

void refuse_rival(const FileDevice& metadata, const dd_super& super) {
  const std::string rival = rival_fault(metadata, super);
  if (rival.empty()) return;
  throw Error(fmt::format("{}: {}. If this device is surely not in use, --force repairs it",
                          metadata.name(), rival));
}

// A dry run may leave the volume unfit to be opened, and its ranges are then given as they are.
Output examine_disks(const Request& request, const Devices& devices, RepairReport& report) {
  try {
    const Volume volume(devices);
    std::ranges::move(pool::disk_faults(volume), std::back_inserter(report.notes));
    return request.output(volume);
  } catch (const Error&) {
    return request.output();
  }
}

ExitStatus run_repair(const Request& request) {
  RepairOptions options{request.options(), request.dry_run, request.undo, request.hints};
  options.accepted = request.accepted;
  options.keep_uncertain = request.keep_uncertain;
  if (request.size) options.hints.logical_blocks = parse_logical_size(*request.size);
  const Devices devices =
      open_volume_devices(request.devices, request.dry_run ? Access::kRead : Access::kWrite);
  if (request.hints.sector_size.value_or(DD_BLOCK_SIZE) < devices.data->sector_size()) {
    throw Error(fmt::format("{}: The device has {}-byte sectors, so its volume can have no smaller",
                            devices.data->name(), devices.data->sector_size()));
  }
  if (!request.hints.force) {
    options.before_reclaiming = refuse_reused_device;
    options.before_writing = [&](const dd_super& super) {
      refuse_rival(devices.metadata ? *devices.metadata : *devices.data, super);
    };
  }
  const DevicePair pair{*devices.data, devices.metadata ? *devices.metadata : *devices.data};
  if (request.revert) {
    print_reverted(request.output(), revert_repair(pair, *request.revert, request.dry_run, true),
                   request.dry_run);
    return ExitStatus::kSuccess;
  }
  RepairReport report = repair_volume(pair, options);
  print_findings(examine_disks(request, devices, report), report, request.dry_run);
  return failure_if(request.dry_run ? !report.damage.empty() : report.lost_data());
}

ExitStatus run_rehash(const Request& request) {
  const OfflineOptions options = request.options();
  // Before any claim, which a running member would refuse for a lesser reason.
  refuse_cluster_rehash(FileDevice(request.devices.data, Access::kPeek));
  const Devices devices(request.devices, Access::kWrite);
  const Volume volume(devices);
  require_own_devices(devices, volume);
  const RehashReport report = rehash_volume(volume, options, time(nullptr));
  print_findings(request.output(), report);
  return failure_if(report.data && report.data->found_damage());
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

void add_misfit_options(CLI::App& repair, Request& request) {
  const std::string group = "If the devices do not fit the volume";
  CLI::Option* older =
      repair
          .add_flag("--accept-older", request.accepted.different_ages,
                    "Take an earlier copy of one device, and give up what no fingerprint proves")
          ->group(group);
  repair
      .add_flag("--keep-uncertain", request.keep_uncertain,
                "With that, leave readable what has no fingerprint, though it may be other data")
      ->needs(older)
      ->group(group);
  repair
      .add_flag("--accept-shorter", request.accepted.short_devices,
                "Make the volume fit a device that is too short, and give up what lay beyond")
      ->group(group);
  add_optional(repair, "--sector-size", request.hints.sector_size,
               "Give the volume sectors of this size, which what it holds must be able to use")
      ->check(CLI::IsMember({DD_SECTOR_SIZE, DD_BLOCK_SIZE}))
      ->group(group);
}

void add_repair_command(CLI::App& app, Action& action) {
  auto [repair, request] =
      add_offline_command(app, action, "repair", "Mend a stopped volume's metadata", run_repair);
  CLI::Option* dry_run =
      repair.add_flag("--dry-run", request.dry_run, "Report what would be done, and write nothing");
  add_optional(repair, "--undo", request.undo,
               "A new file for what is overwritten; by default dedup-*.undo in this folder")
      ->type_name("FILE")
      ->excludes(dry_run);
  CLI::Option* revert = add_optional(repair, "--revert", request.revert,
                                     "Take back the repair that wrote this undo file")
                            ->type_name("FILE");
  repair.add_flag(
      "--force", request.hints.force,
      "Go on over another signature, with no proof that DEV is right, or on another host's volume");
  add_misfit_options(repair, request);

  const std::string group = "If every superblock is lost";
  add_optional(repair, "--size", request.size, "The logical size that the volume had")
      ->type_name("SIZE")
      ->group(group);
  add_optional(repair, "--name", request.hints.name, "Its name")->type_name("NAME")->group(group);
  // The undo file says all that a revert does.
  for (const char* option : {"--undo", "--memory", "--force", "--accept-older", "--keep-uncertain",
                             "--accept-shorter", "--sector-size", "--size", "--name"}) {
    revert->excludes(repair.get_option(option));
  }
  repair.footer("Exits with 1 if data was lost, or with --dry-run if there is any damage to mend.");
}

void add_export_command(CLI::App& app, Action& action) {
  auto [command, request] = add_offline_command(
      app, action, "export", "Copy a stopped volume's content to an image or a device", run_export);
  command
      .add_option("FILE", request.target,
                  "A new sparse file, a device to overwrite, or - for standard output")
      ->required()
      ->type_name("");
  add_optional(command, "--disk", request.disk, "Of a pool: the disk or the snapshot to copy")
      ->type_name("DISK[@SNAPSHOT]");
  CLI::Option* keep_going = command.add_flag(
      "--keep-going", request.keep_going,
      "Write zeros for what is wrong or cannot be read, list those ranges, and exit with 1; "
      "also copy devices of different ages, or a cluster's forgotten member");
  command
      .add_flag("--as-is", request.as_is,
                "With that, write what the device holds in those ranges, if it can be read")
      ->needs(keep_going);
  command.add_flag("--force", request.overwrite,
                   "Overwrite an existing file, or a device that holds a known signature");
}

}  // namespace

OfflineOptions offline_options(const std::optional<std::string>& memory) {
  const uint64_t bytes = memory ? parse_size(*memory, "--memory")
                                : sysconf(_SC_PHYS_PAGES) / 4 * sysconf(_SC_PAGESIZE);
  if (bytes < 1 << 20) {
    throw UsageError(fmt::format("--memory '{}' is not a size of 1M or more", memory.value_or("")));
  }
  return {bytes, true};
}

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
      "Exits with 1 if there is damage, bad blocks on record included. What a power cut leaves is "
      "not damage.\n"
      "A shared device with no --metadata is audited with all its members, which must be stopped.");
  auto [verify, verifying] = add_offline_command(
      app, action, "verify", "Compare a volume's data with its fingerprints", run_verify);
  add_optional(verify, "--rate", verifying.rate,
               "For a running volume: bytes a second, by default 100M; 0 is no limit")
      ->type_name("SIZE");
  verify.add_flag("--files", verifying.names_files,
                  "For a running volume: name the damaged files on its mounted filesystems");
  verify.add_flag("--read-only", verifying.read_only,
                  "For a stopped volume: leave its record of bad blocks as it is");
  add_optional(verify, "--mend", verifying.backup,
               "Mend bad blocks from this image or device of the volume's content")
      ->type_name("FILE")
      ->excludes("--read-only");
  add_optional(verify, "--disk", verifying.disk, "Of a pool: the disk or snapshot that FILE is of")
      ->type_name("DISK[@SNAPSHOT]")
      ->needs("--mend");
  verify.footer(
      "DEV may also be a running volume's NAME.\nLists every range that is wrong, unreadable or "
      "lost, puts the bad blocks on record, and then exits with 1.\nWith --mend it writes only "
      "what matches a block's "
      "fingerprint, and exits with 1 if damage is left.");
  add_repair_command(app, action);
  add_export_command(app, action);
  add_offline_command(app, action, "rehash", "Change a stopped volume's hash to auto", run_rehash)
      .first.footer(
          "From sha256, it reads and verifies all the data, and exits with 1 if it has finished "
          "but found damage.\nIf it is interrupted, the volume does not start until it has been "
          "run again.");
}

}  // namespace dedup
