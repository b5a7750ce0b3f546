// SPDX-License-Identifier: GPL-2.0-or-later
// dedupctl's command line. The work is done in tools/lib.
#include <fmt/core.h>

#include <iostream>

#include "command.hpp"
#include "error.hpp"
#include "named_ranges.hpp"
#include "offline_commands.hpp"
#include "pass/status.hpp"
#include "pass_commands.hpp"
#include "report.hpp"
#include "running.hpp"
#include "setup.hpp"
#include "text.hpp"

namespace dedup {
namespace {

// Whatever this file's commands may be given.
struct Options {
  std::string name;
  DevicePaths devices;
  std::optional<std::string> size;
  std::string hash = "sha256";
  std::optional<unsigned> sector_size;
  std::vector<std::string> pairs;
  std::optional<std::string> key;
  std::optional<std::string> start;
  std::optional<std::string> length;
  std::string verb;
  std::optional<std::string> label;
  bool protect = false;
  bool force = false;
  bool read_only = false;
  bool all = false;
  bool json = false;
};

void complain(std::string_view message) { std::cerr << "dedupctl: " << printable(message) << '\n'; }

ExitStatus report(const std::string& text) {
  fmt::print("{}", text);
  return ExitStatus::kSuccess;
}

ExitStatus report(const VolumeInfo& info, const Options& options) {
  return report(options.json ? info_json(info) : info_text(info));
}

FormatRequest format_request(const Options& options) {
  FormatRequest request{.name = options.name,
                        .hash = options.hash == "sha256" ? DD_HASH_SHA256 : DD_HASH_XXHASH64,
                        .sector_size = options.sector_size,
                        .force = options.force};
  if (options.size) {
    const uint64_t blocks = parse_blocks(*options.size, "--size");
    if (blocks == 0 || blocks > DD_MAX_LOGICAL_BLOCKS) {
      throw UsageError(fmt::format("--size '{}' is not between 4K and 4P", *options.size));
    }
    request.logical_blocks = blocks;
  }
  return request;
}

StartRequest start_request(const Options& options) {
  return {options.name, options.read_only, parse_assignments(options.pairs)};
}

ExitStatus run_format(const Options& options) {
  return report({format_devices(options.devices, format_request(options)), 0}, options);
}

ExitStatus run_start(const Options& options) {
  if (const auto warning = start_volume(options.devices, start_request(options)))
    complain(*warning);
  return ExitStatus::kSuccess;
}

ExitStatus run_create(const Options& options) {
  const dd_header header =
      create_volume(options.devices, format_request(options), start_request(options));
  if (options.json) return report({header, 0}, options);
  return report(fmt::format("/dev/mapper/{}: {}", options.name, capacity_text(header)));
}

ExitStatus run_stop(const Options& options) {
  if (stop_volume(options.name)) {
    complain(options.name +
             ": Stopped. An error had ended its writing: see dmesg, and run dedupctl check");
  }
  return ExitStatus::kSuccess;
}

ExitStatus run_list(const Options& options) {
  std::vector<ListEntry> entries;
  for (const RunningVolume& volume : RunningVolume::all()) {
    entries.push_back(
        {volume.name(), volume.blocks(), volume.is_suspended(), volume.status(), volume.devices()});
  }
  return report(options.json ? list_json(entries) : list_text(entries));
}

ExitStatus run_info(const Options& options) { return report(read_info(options.devices), options); }

ExitStatus run_stats(const Options& options) {
  const RunningVolume volume = RunningVolume::open(options.name);
  const Statistics statistics = volume.statistics();
  const std::vector<Stream> streams = volume.streams();
  const pass::BackgroundStatus background = pass::read_status(pass::Primitives(volume.name()));
  if (options.json) {
    return report(
        pass::add_status_json(statistics_json(volume.name(), statistics, streams), background));
  }
  report(options.all ? counters_text(statistics) : statistics_text(volume.name(), statistics));
  report(pass::status_text(background));
  return report(streams_text(streams));
}

ExitStatus run_get(const Options& options) {
  const std::string key = options.key ? dd_settings[find_setting(*options.key)].key : "";
  const std::vector<SettingState> settings = RunningVolume::open(options.name).settings(key);
  return report(options.json ? settings_json(settings) : settings_text(settings));
}

ExitStatus run_set(const Options& options) {
  const std::vector<Assignment> assignments = parse_assignments(options.pairs);
  const RunningVolume volume = RunningVolume::open(options.name);
  for (const Assignment& assignment : assignments) {
    if (volume.store(assignment)) continue;
    complain(fmt::format("{}: {} is changed but not stored, because the volume cannot be written",
                         volume.name(), assignment.key()));
  }
  return ExitStatus::kSuccess;
}

ExitStatus run_map(const Options& options) {
  if (options.start && !options.length) throw UsageError("START needs a LENGTH");
  const uint64_t first = parse_blocks(options.start.value_or("0"), "START");
  const uint64_t length = parse_blocks(options.length.value_or("0"), "LENGTH");
  const RunningVolume volume = RunningVolume::open(options.name);
  ExtentPrinter printer(stdout, options.json);
  pass::Ranker ranker{pass::Primitives(volume.name())};
  const auto print = [&](const Extent& part, pass::Rank rank) {
    printer.print(part, static_cast<unsigned>(rank));
  };
  volume.for_each_extent(LogicalBlock(first), options.length ? length : volume.blocks(),
                         [&](const Extent& extent) { ranker.split(extent, print); });
  printer.finish();
  return ExitStatus::kSuccess;
}

constexpr const char* kRangeForms = "add LABEL START LENGTH [--protect] | remove LABEL | list";

ExitStatus run_range(const Options& options) {
  const bool no_place = !options.start && !options.protect;
  if (options.verb == "add" && options.label && options.start && options.length) {
    const NamedRange range =
        make_range(*options.label, LogicalBlock(parse_blocks(*options.start, "START")),
                   parse_blocks(*options.length, "LENGTH"), options.protect);
    add_range(RunningVolume::open(options.name), range);
  } else if (options.verb == "remove" && options.label && no_place) {
    check_label(*options.label);
    remove_range(RunningVolume::open(options.name), *options.label);
  } else if (options.verb != "list" || options.label || !no_place) {
    throw UsageError(fmt::format("Expected dedupctl range NAME {}", kRangeForms));
  }
  if (options.verb != "list" && !options.json) return ExitStatus::kSuccess;
  const auto ranges = ranges_among(RunningVolume::open(options.name).streams());
  return report(options.json ? ranges_json(ranges) : ranges_text(ranges));
}

void add_name(CLI::App& command, Options& options) {
  command.add_option("NAME", options.name, "The volume, as in /dev/mapper/NAME")
      ->required()
      ->type_name("");
}

void add_format_options(CLI::App& command, Options& options) {
  add_device_options(command, options.devices);
  add_optional(command, "--size", options.size,
               "The logical size, up to 4P; by default the device's")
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

void add_set_option(CLI::App& command, Options& options) {
  command.add_option("--set", options.pairs, "A setting until the volume stops; may be repeated")
      ->allow_extra_args(false)
      ->type_name("KEY=VALUE");
  command.footer(settings_help());
}

void add_setup_commands(CLI::App& app, Action& action) {
  auto [create, creating] =
      add_command(app, action, "create", "Format a volume and start it", run_create);
  add_name(create, creating);
  add_format_options(create, creating);
  add_set_option(create, creating);

  auto [format, formatting] =
      add_command(app, action, "format", "Make an empty volume on a device or image", run_format);
  add_format_options(format, formatting);
  format.add_option("--name", formatting.name, "A name to store on the volume")->type_name("NAME");

  auto [start, starting] =
      add_command(app, action, "start", "Start a volume as /dev/mapper/NAME", run_start);
  add_name(start, starting);
  add_device_options(start, starting.devices);
  start.add_flag("--read-only", starting.read_only, "Write nothing to the devices");
  add_set_option(start, starting);

  auto [stop, stopping] =
      add_command(app, action, "stop", "Write everything out and stop a volume", run_stop);
  add_name(stop, stopping);
}

void add_query_commands(CLI::App& app, Action& action) {
  auto [list, listing] = add_command(app, action, "list", "List the running volumes", run_list);
  add_json_flag(list, listing.json);

  auto [info, describing] =
      add_command(app, action, "info", "Describe the volume on a device or image", run_info);
  add_device_options(info, describing.devices);
  add_json_flag(info, describing.json);

  auto [stats, counting] =
      add_command(app, action, "stats", "Show a volume's space, savings and activity", run_stats);
  add_name(stats, counting);
  stats.add_flag("--all", counting.all, "List every counter with its meaning");
  add_json_flag(stats, counting.json);

  auto [map, mapping] = add_command(app, action, "map",
                                    "List extents, how far each is shared, and its rank", run_map);
  add_name(map, mapping);
  add_optional(map, "START", mapping.start, "In bytes, or with K, M, G, T or P");
  add_optional(map, "LENGTH", mapping.length, "The same; both are multiples of 4K");
  add_json_flag(map, mapping.json);
}

void add_setting_commands(CLI::App& app, Action& action) {
  auto [get, getting] =
      add_command(app, action, "get", "Show settings, and where each came from", run_get);
  add_name(get, getting);
  add_optional(get, "KEY", getting.key, "Only this setting");
  add_json_flag(get, getting.json);
  get.footer(settings_help());

  auto [set, setting] =
      add_command(app, action, "set", "Change settings, and store them on the volume", run_set);
  add_name(set, setting);
  set.add_option("SETTING", setting.pairs, "KEY=VALUE; if one is wrong, none is applied")
      ->required()
      ->type_name("");
  set.footer(settings_help());
}

void add_range_command(CLI::App& app, Action& action) {
  auto [range, options] = add_command(
      app, action, "range", "Name a part of a volume as a stream, or protect it", run_range);
  add_name(range, options);
  range.add_option("ACTION", options.verb, kRangeForms)->required()->type_name("");
  add_optional(range, "LABEL", options.label,
               "Any text of up to 99 bytes; put -- before one that starts with -");
  add_optional(range, "START", options.start, "In bytes, or with K, M, G, T or P");
  add_optional(range, "LENGTH", options.length, "The same; both are multiples of 4K");
  range.add_flag("--protect", options.protect,
                 "Never share its blocks, and give those it has copies of their own now");
  add_json_flag(range, options.json);
}

ExitStatus run(int argc, char** argv) {
  CLI::App app("Manages dm-dedup volumes, which store each distinct 4 KiB block once.", "dedupctl");
  app.set_version_flag("--version", fmt::format("dedupctl {}.{}.{}", DD_VERSION_MAJOR,
                                                DD_VERSION_MINOR, DD_VERSION_PATCH));
  app.require_subcommand(0, 1);
  Action action;
  add_setup_commands(app, action);
  add_query_commands(app, action);
  add_setting_commands(app, action);
  add_range_command(app, action);
  add_pass_commands(app, action);
  add_offline_commands(app, action);
  // Set last, or the commands would inherit it.
  app.footer(
      "Each command has its own --help.\nExit status: 0 success, 1 failure or damage found, 2 "
      "wrong usage.");

  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    app.exit(request);
    return ExitStatus::kSuccess;
  } catch (const CLI::ParseError& error) {
    const auto chosen = app.get_subcommands();
    throw UsageError(fmt::format("{}: see dedupctl {}--help", error.what(),
                                 chosen.empty() ? "" : chosen.front()->get_name() + " "));
  }
  if (action) return action();
  std::cerr << app.help();
  return ExitStatus::kUsage;
}

}  // namespace
}  // namespace dedup

int main(int argc, char** argv) {
  using namespace dedup;
  try {
    const ExitStatus status = run(argc, argv);
    if (fflush(stdout) != 0 || ferror(stdout) != 0) throw Error("Cannot write to standard output");
    return static_cast<int>(status);
  } catch (const UsageError& error) {
    complain(error.what());
    return static_cast<int>(ExitStatus::kUsage);
  } catch (const std::exception& error) {
    complain(error.what());
    return static_cast<int>(ExitStatus::kFailure);
  }
}
