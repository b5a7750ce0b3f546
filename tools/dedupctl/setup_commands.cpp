// SPDX-License-Identifier: GPL-2.0-or-later
// create, format, start, stop and info.
#include <fmt/format.h>

#include "commands.hpp"
#include "error.hpp"
#include "report.hpp"
#include "running.hpp"
#include "setup.hpp"
#include "text.hpp"

namespace dedup {
namespace {

struct SetupOptions {
  std::string name;
  DevicePaths devices;
  std::optional<std::string> size;
  std::string hash = "sha256";
  std::optional<unsigned> sector_size;
  std::vector<std::string> pairs;
  bool force = false;
  bool read_only = false;
  bool json = false;
};

ExitStatus report_info(const VolumeInfo& info, const SetupOptions& options) {
  return report(options.json ? info_json(info) : info_text(info));
}

FormatRequest format_request(const SetupOptions& options) {
  FormatRequest request{.name = options.name,
                        .hash = options.hash == "sha256" ? DD_HASH_SHA256 : DD_HASH_XXHASH64,
                        .sector_size = options.sector_size,
                        .force = options.force};
  if (options.size) request.logical_blocks = parse_logical_size(*options.size);
  return request;
}

StartRequest start_request(const SetupOptions& options) {
  return {options.name, options.read_only, parse_assignments(options.pairs)};
}

ExitStatus run_format(const SetupOptions& options) {
  return report_info({format_devices(options.devices, format_request(options)), 0}, options);
}

ExitStatus run_start(const SetupOptions& options) {
  if (const auto warning = start_volume(options.devices, start_request(options))) {
    complain(*warning);
  } else if (!options.read_only &&
             RunningVolume::open(options.name).status().space.data_total == 0) {
    complain(
        fmt::format("{0}: Started. The cluster has granted it no space yet: start dedupd, or "
                    "run dedupctl optimize {0}",
                    options.name));
  }
  return ExitStatus::kSuccess;
}

ExitStatus run_create(const SetupOptions& options) {
  const dd_header header =
      create_volume(options.devices, format_request(options), start_request(options));
  if (options.json) return report_info({header, 0}, options);
  return report(fmt::format("/dev/mapper/{}: {}", options.name, capacity_text(header)));
}

ExitStatus run_stop(const SetupOptions& options) {
  if (stop_volume(options.name)) {
    complain(options.name +
             ": Stopped. An error had ended its writing: see dmesg, and run dedupctl check");
  }
  return ExitStatus::kSuccess;
}

ExitStatus run_info(const SetupOptions& options) {
  return report_info(read_info(options.devices), options);
}

void add_format_options(CLI::App& command, SetupOptions& options) {
  add_device_options(command, options.devices);
  add_optional(command, "--size", options.size,
               "The logical size, up to 4P; by default what fits even if nothing is shared")
      ->type_name("SIZE");
  command
      .add_option("--hash", options.hash,
                  "By default sha256; with xxhash64, matches are read and compared")
      ->check(CLI::IsMember({"sha256", "xxhash64"}).description(""))
      ->type_name("sha256|xxhash64");
  add_optional(command, "--sector-size", options.sector_size,
               "By default 512, if the devices allow it")
      ->check(CLI::IsMember({DD_SECTOR_SIZE, DD_BLOCK_SIZE}).description(""))
      ->type_name("512|4096");
  command.add_flag("--force", options.force, "Destroy a filesystem, volume or partition table");
  add_json_flag(command, options.json);
}

void add_set_option(CLI::App& command, SetupOptions& options) {
  command.add_option("--set", options.pairs, "A setting until the volume stops; may be repeated")
      ->allow_extra_args(false)
      ->type_name("KEY=VALUE");
  command.footer(settings_help());
}

}  // namespace

void add_setup_commands(CLI::App& app, Action& action) {
  auto [create, creating] =
      add_command(app, action, "create", "Format a volume and start it", run_create);
  add_name(create, creating.name);
  add_format_options(create, creating);
  add_set_option(create, creating);

  auto [format, formatting] =
      add_command(app, action, "format", "Make an empty volume on a device or image", run_format);
  add_format_options(format, formatting);
  format.add_option("--name", formatting.name, "A name to store on the volume")->type_name("NAME");

  auto [start, starting] =
      add_command(app, action, "start", "Start a volume as /dev/mapper/NAME", run_start);
  add_name(start, starting.name);
  add_device_options(start, starting.devices);
  start.add_flag("--read-only", starting.read_only, "Write nothing to the devices");
  add_set_option(start, starting);

  auto [stop, stopping] =
      add_command(app, action, "stop", "Write everything out and stop a volume", run_stop);
  add_name(stop, stopping.name);

  auto [info, describing] =
      add_command(app, action, "info", "Describe the volume on a device or image", run_info);
  add_device_options(info, describing.devices);
  add_json_flag(info, describing.json);
}

}  // namespace dedup
