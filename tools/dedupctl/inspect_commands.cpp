// SPDX-License-Identifier: GPL-2.0-or-later
// du and dump.
#include "commands.hpp"
#include "disk/volume.hpp"
#include "dump/dump.hpp"
#include "files/usage_report.hpp"
#include "paths_option.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

struct DuOptions {
  PathsOption paths;
  bool json = false;
};

struct DumpOptions {
  DevicePaths devices;
  bool live = false;
  bool json = false;
};

ExitStatus run_du(const DuOptions& options) {
  const files::UsageReport found = files::measure_usage(options.paths.get());
  for (const files::Usage& usage : found.paths) {
    if (!usage.error.empty()) complain(usage.path + ": " + usage.error);
  }
  report(options.json ? files::usage_json(found) : files::usage_text(found));
  return failure_if(!found.is_complete);
}

ExitStatus run_dump(const DumpOptions& options) {
  const DevicePaths paths = with_other_device(locate_volume(options.devices).devices);
  const std::optional<dev_t> tables = block_device_at(paths.metadata.value_or(paths.data));
  const bool is_running = tables && !volumes_running_on(*tables).empty();
  if (is_running && !options.live) {
    throw Error(options.devices.data +
                ": The volume is running: stop it, or add --live for a dump that may contradict "
                "itself");
  }
  if (options.live && !is_running) {
    throw UsageError("--live is for a running volume: see dedupctl list");
  }
  const Devices devices = open_volume_devices(paths, is_running ? Access::kPeek : Access::kRead);
  const uint64_t faults =
      dump::write_dump({stdout, options.json}, *devices.data, devices.metadata.get(), is_running);
  if (faults != 0) complain(paths.data + ": The dump has records of the kind 'fault'");
  return failure_if(faults != 0);
}

}  // namespace

void add_inspect_commands(CLI::App& app, Action& action) {
  auto [du, measuring] = add_command(
      app, action, "du", "Show what files or devices hold, and what deleting them frees", run_du);
  measuring.paths.add_to(du);
  add_json_flag(du, measuring.json);
  du.footer(
      "HOLDS is their data on the volume, and STORED the space that this takes. FREES is the part "
      "that nothing else uses, which a deletion and a trim give back.\nExits with 1 if anything "
      "could not be measured.");

  auto [command, dumping] = add_command(
      app, action, "dump", "Write a volume's metadata as text, for a bug report", run_dump);
  add_plain_device_options(command, dumping.devices, "Either device, or the volume's name");
  command.add_flag("--live", dumping.live,
                   "Read a running volume's devices, although they may change meanwhile");
  add_json_flag(command, dumping.json);
  command.footer(
      "It holds no data, fingerprints or keys. Exits with 1 if a part is damaged or cannot be "
      "read, and still writes the rest.");
}

}  // namespace dedup
