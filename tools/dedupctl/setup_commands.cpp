// SPDX-License-Identifier: GPL-2.0-or-later
// create, format, start, stop and info.
#include <fmt/format.h>

#include <algorithm>

#include "admin/setup.hpp"
#include "admin/stopping.hpp"
#include "base/error.hpp"
#include "base/text.hpp"
#include "commands.hpp"
#include "disk/formatter.hpp"
#include "identity_commands.hpp"
#include "live/running.hpp"
#include "pass/heat.hpp"
#include "pool/pool.hpp"
#include "report/report.hpp"

namespace dedup {
namespace {

struct SetupOptions {
  std::string name;
  DevicePaths devices;
  std::optional<std::string> device;  // start's DEV
  std::optional<std::string> size;
  std::string hash = "auto";
  std::optional<unsigned> sector_size;
  std::vector<std::string> pairs;
  std::vector<std::string> stored_pairs;
  bool compression = false;
  bool pool = false;
  bool force = false;
  bool read_only = false;
  bool json = false;
};

VolumeInfo info_of_new(const dd_header& header) {
  return {.header = header, .bad_superblocks = 0, .incidents = std::vector<Incident>()};
}

ExitStatus report_info(const VolumeInfo& info, const SetupOptions& options) {
  return report(options.json ? info_json(info) : info_text(info));
}

FormatRequest format_request(const SetupOptions& options) {
  FormatRequest request{.name = options.name,
                        .hash = hashes_by_name().at(options.hash),
                        .sector_size = options.sector_size,
                        .force = options.force,
                        .stored = parse_assignments(options.stored_pairs),
                        .pool = options.pool};
  if (options.compression) {
    const auto given =
        std::ranges::find(request.stored, unsigned{DD_SET_COMPRESSION}, &Assignment::setting);
    if (given != request.stored.end() && given->value != DD_ON)
      throw UsageError("--compression contradicts --store compression=off: give only one");
    request.stored.push_back({DD_SET_COMPRESSION, DD_ON});
  }
  if (options.size) request.logical_blocks = parse_logical_size(*options.size);
  return request;
}

StartRequest start_request(const SetupOptions& options) {
  return {options.name, options.read_only, parse_assignments(options.pairs), options.force};
}

ExitStatus run_format(const SetupOptions& options) {
  const FormatRequest request = format_request(options);
  refuse_volume_name(options.devices);
  return report_info(info_of_new(format_devices(options.devices, request)), options);
}

DevicePaths devices_to_start(const SetupOptions& options) {
  check_name(options.name);
  if (options.device) return locate_stopped_volume({*options.device, options.devices.metadata});
  const std::string path = "/dev/mapper/" + options.name;
  if (running_volume_at(path)) throw Error(options.name + ": The volume is already running");
  DevicePaths found = locate_stopped_volume({path, options.devices.metadata});
  if (found.data != path) return found;
  throw Error(options.name +
              ": This host sees no stopped volume of that name: give its device too");
}

ExitStatus run_start(const SetupOptions& options) {
  const StartRequest request = start_request(options);
  if (const auto warning = start_volume(devices_to_start(options), request)) {
    complain(*warning);
    return failure_if(pool::is_pool(RunningVolume::open(options.name).statistics()));
  }
  if (!options.read_only && RunningVolume::open(options.name).status().space.data_total == 0) {
    complain(
        fmt::format("{0}: Started. The cluster has granted it no space yet: start dedupd, or "
                    "run dedupctl optimize {0}",
                    options.name));
  }
  return ExitStatus::kSuccess;
}

std::string advice_on_new_volume(const SetupOptions& options, const dd_header& header,
                                 const StartRequest& start) {
  std::string advice;
  const dd_geometry geometry = dd_geometry_of(&header.super);
  if (options.pool) {
    advice += fmt::format(
        "Go on with dedupctl disk create {}/DISK. It can fill up before its disks "
        "do: watch dedupctl health\n",
        options.name);
  } else if (!options.size) {
    advice += fmt::format(
        "That always fits. To use the room that duplicates save, grow it: dedupctl resize {} "
        "--size SIZE\n",
        options.name);
  } else if (geometry.logical_blocks > fitting_logical_blocks(geometry)) {
    advice += "It can fill up before its filesystem does: watch dedupctl health\n";
  }
  if (!start.settings.empty()) {
    advice +=
        "--set lasts until the volume stops. To keep a setting, use --store or dedupctl set\n";
  }
  return advice;
}

ExitStatus run_create(const SetupOptions& options) {
  const FormatRequest format = format_request(options);
  const StartRequest start = start_request(options);
  refuse_volume_name(options.devices);
  const dd_header header = create_volume(options.devices, format, start);
  if (options.json) return report_info(info_of_new(header), options);
  return report(fmt::format("/dev/mapper/{}: {}{}", options.name, capacity_text(header),
                            advice_on_new_volume(options, header, start)));
}

ExitStatus run_stop(const SetupOptions& options) {
  pass::save_heat(options.name);
  const std::optional<std::string> loss = stop_volume(options.name);
  if (loss) complain(*loss);
  return failure_if(loss.has_value());
}

ExitStatus run_info(const SetupOptions& options) {
  return report_info(read_info(options.devices), options);
}

void add_new_name(CLI::App& command, std::string& name) {
  command.add_option("NAME", name, "The volume, as in /dev/mapper/NAME")->required()->type_name("");
}

void add_format_options(CLI::App& command, SetupOptions& options) {
  add_plain_device_options(command, options.devices, "The data device");
  add_optional(command, "--size", options.size,
               "The logical size, up to 4P; by default what fits even if nothing is shared")
      ->type_name("SIZE");
  command
      .add_option("--hash", options.hash,
                  "By default auto, which suits both flash and spinning disks")
      ->check(CLI::IsMember({"auto", "sha256", "xxhash64"}).description(""))
      ->type_name("auto|sha256|xxhash64");
  add_optional(command, "--sector-size", options.sector_size,
               "By default 512, if the devices allow it")
      ->check(CLI::IsMember({DD_SECTOR_SIZE, DD_BLOCK_SIZE}).description(""))
      ->type_name("512|4096");
  command
      .add_option("--store", options.stored_pairs,
                  "A setting to keep on the volume; may be repeated")
      ->allow_extra_args(false)
      ->type_name("KEY=VALUE");
  command.add_flag("--compression", options.compression, "Compress cold data in the background");
  command.add_flag("--pool", options.pool, "Make a pool, which holds disks: see dedupctl disk")
      ->excludes("--size");
  command.add_flag("--force", options.force, "Destroy a filesystem, volume or partition table");
  add_json_flag(command, options.json);
}

void add_set_option(CLI::App& command, SetupOptions& options, const std::string& lasting_way) {
  command
      .add_option(
          "--set", options.pairs,
          "A setting until the volume stops; may be repeated. To keep one, use " + lasting_way)
      ->allow_extra_args(false)
      ->type_name("KEY=VALUE");
  command.footer(settings_help());
}

}  // namespace

void add_setup_commands(CLI::App& app, Action& action) {
  auto [create, creating] =
      add_command(app, action, "create", "Format a volume and start it", run_create);
  add_new_name(create, creating.name);
  add_format_options(create, creating);
  add_set_option(create, creating, "--store");

  auto [format, formatting] =
      add_command(app, action, "format", "Make an empty volume on a device or image", run_format);
  add_format_options(format, formatting);
  format.add_option("--name", formatting.name, "A name to store on the volume")->type_name("NAME");

  auto [start, starting] =
      add_command(app, action, "start", "Start a volume as /dev/mapper/NAME", run_start);
  add_new_name(start, starting.name);
  add_optional(start, "DEV", starting.device,
               "The data device; by default that of the stopped volume NAME");
  add_metadata_option(start, starting.devices);
  start.add_flag("--read-only", starting.read_only, "Write nothing to the devices");
  start.add_flag("--force", starting.force,
                 "Though another host left it running, or DEV is one leg of RAID or DRBD");
  add_set_option(start, starting, "dedupctl set");

  auto [stop, stopping] =
      add_command(app, action, "stop", "Write everything out and stop a volume", run_stop);
  add_name(stop, stopping.name);

  auto [info, describing] =
      add_command(app, action, "info", "Describe a volume, running or stopped", run_info);
  add_plain_device_options(info, describing.devices);
  add_json_flag(info, describing.json);

  add_identity_commands(app, action);
}

}  // namespace dedup
