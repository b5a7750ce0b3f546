// SPDX-License-Identifier: GPL-2.0-or-later
// adopt and unadopt.
#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "adopt/devices.hpp"
#include "adopt/layout.hpp"
#include "base/json.hpp"
#include "commands.hpp"
#include "offline_commands.hpp"

namespace dedup {
namespace {

struct AdoptArguments {
  std::string name;
  DevicePaths devices;
  std::optional<std::string> size;
  std::optional<std::string> data_size;
  std::optional<std::string> memory;
  adopt::Manner manner;
  bool force = false;
  bool no_start = false;
  bool json = false;

  std::optional<uint64_t> data_bytes() const {
    if (!data_size) return std::nullopt;
    const uint64_t bytes = parse_size(*data_size, "--data-size");
    if (bytes == 0) throw UsageError("--data-size must be more than 0");
    return bytes;
  }
};

Json outcome_json(const adopt::Outcome& outcome, const AdoptArguments& arguments) {
  return {{"device", outcome.devices.data},
          {"dry_run", arguments.manner.dry_run},
          {"resumed", outcome.is_resumed},
          {"fits", true},
          {"content", outcome.content_type.empty() ? Json() : Json(outcome.content_type)},
          {"data_bytes", outcome.content_blocks * kBlockSize},
          {"device_bytes", outcome.device_blocks * kBlockSize},
          {"written_bytes", outcome.written_blocks * kBlockSize}};
}

std::string content_text(const adopt::Outcome& outcome) {
  return blocks_text(outcome.content_blocks) + " of " +
         (outcome.content_type.empty() ? "data" : outcome.content_type);
}

ExitStatus report_adoption(const adopt::Outcome& outcome, const AdoptArguments& arguments) {
  const uint64_t needed =
      adopt::device_blocks_needed(outcome.content_blocks, outcome.devices.metadata.has_value());
  const uint64_t logical_blocks = __le64_to_cpu(outcome.super.logical_blocks);
  if (arguments.json) {
    Json json = outcome_json(outcome, arguments);
    json["name"] = arguments.name;
    json["logical_bytes"] = logical_blocks * kBlockSize;
    json["needed_device_bytes"] = needed * kBlockSize;
    json["moved_bytes"] = outcome.moved_blocks * kBlockSize;
    print_json(json);
    return ExitStatus::kSuccess;
  }
  const std::string device = printable(outcome.devices.data);
  if (arguments.manner.dry_run) {
    return report(fmt::format(
        "{}: Would {} {} as a volume of {}, and move {} of it. That needs {} of room after it, and "
        "there is {}\n",
        device, outcome.is_resumed ? "finish adopting" : "adopt", content_text(outcome),
        blocks_text(logical_blocks), blocks_text(outcome.moved_blocks),
        blocks_text(needed - outcome.content_blocks),
        blocks_text(outcome.device_blocks - outcome.content_blocks)));
  }
  return report(fmt::format(
      "/dev/mapper/{0}: {1} the {2} on {3}, after {4} of writes\n"
      "Use that path from now on, also in /etc/fstab. The volume counts as full until fstrim has "
      "run, and dedupd or dedupctl optimize {0} has found the duplicates\n",
      arguments.name, arguments.no_start ? "Once started, it holds" : "Holds",
      content_text(outcome), device, blocks_text(outcome.written_blocks)));
}

ExitStatus run_adopt(const AdoptArguments& arguments) {
  adopt::AdoptRequest request{
      {.name = arguments.name, .data_bytes = arguments.data_bytes(), .show_progress = true},
      arguments.force,
      !arguments.no_start};
  if (arguments.size) request.logical_blocks = parse_logical_size(*arguments.size);
  try {
    return report_adoption(adopt::adopt_device(arguments.devices, request, arguments.manner),
                           arguments);
  } catch (const adopt::NoRoom& refusal) {
    if (!arguments.json) throw;
    print_json({{"device", arguments.devices.data},
                {"fits", false},
                {"data_bytes", refusal.figures.content_blocks * kBlockSize},
                {"device_bytes", refusal.figures.device_blocks * kBlockSize},
                {"needed_device_bytes", refusal.figures.needed_blocks * kBlockSize},
                {"most_data_bytes", refusal.figures.most_content_blocks * kBlockSize},
                {"error", refusal.what()}});
    throw;
  }
}

ExitStatus run_unadopt(const AdoptArguments& arguments) {
  const adopt::Outcome outcome = adopt::unadopt_device(
      arguments.devices, {offline_options(arguments.memory), arguments.data_bytes()},
      arguments.manner);
  if (arguments.json) {
    Json json = outcome_json(outcome, arguments);
    json["zeroed_bytes"] = outcome.zeroed_blocks * kBlockSize;
    json["dropped_bytes"] = outcome.dropped_blocks * kBlockSize;
    print_json(json);
    return ExitStatus::kSuccess;
  }
  const std::string device = printable(outcome.devices.data);
  const std::string content =
      outcome.is_resumed ? "the volume's content" : "the volume's " + content_text(outcome);
  if (arguments.manner.dry_run) {
    return report(fmt::format(
        "{}: Would {}put {} in place{}\n", device, outcome.is_resumed ? "go on to " : "", content,
        outcome.dropped_blocks != 0
            ? fmt::format(", and destroy {} beyond it", blocks_text(outcome.dropped_blocks))
            : ""));
  }
  return report(fmt::format(
      "{}: Holds {}, after {} of writes\nUse that path from now on, also in /etc/fstab\n", device,
      content, blocks_text(outcome.written_blocks)));
}

void add_manner_options(CLI::App& command, AdoptArguments& arguments) {
  command.add_flag("--dry-run", arguments.manner.dry_run,
                   "Report what would be done, and write nothing");
  add_yes_flag(command, arguments.manner.yes);
  add_json_flag(command, arguments.json);
}

}  // namespace

void add_adopt_commands(CLI::App& app, Action& action) {
  auto [adopt, adopting] =
      add_command(app, action, "adopt",
                  "Turn a filled device into a volume, in place, and start it", run_adopt);
  adopt.add_option("NAME", adopting.name, "The volume, as in /dev/mapper/NAME")
      ->required()
      ->type_name("");
  add_plain_device_options(adopt, adopting.devices, "The device, which must not be in use");
  add_optional(adopt, "--size", adopting.size, "The logical size; by default that of the data")
      ->type_name("SIZE");
  add_optional(adopt, "--data-size", adopting.data_size,
               "Only the first SIZE holds data; by default what the filesystem says")
      ->type_name("SIZE");
  adopt.add_flag("--force", adopting.force, "Destroy what the metadata device holds")
      ->needs("--metadata");
  adopt.add_flag("--no-start", adopting.no_start, "Leave the volume stopped; DEV may be an image");
  add_manner_options(adopt, adopting);
  adopt.footer(
      "It needs some room after the data, and says how much.\nIf it is interrupted, run it again.");

  auto [unadopt, reversing] = add_command(
      app, action, "unadopt", "Turn a stopped volume into a plain device, in place", run_unadopt);
  add_plain_device_options(unadopt, reversing.devices);
  add_optional(unadopt, "--data-size", reversing.data_size,
               "Keep only the first SIZE; by default all of the volume")
      ->type_name("SIZE");
  add_optional(unadopt, "--memory", reversing.memory,
               "For its caches, by default a quarter of RAM; less means more passes over the map")
      ->type_name("SIZE");
  add_manner_options(unadopt, reversing);
  unadopt.footer(
      "It verifies the data first, and refuses if any is bad or the content does not fit.\nIf it "
      "is interrupted, run it again before you mount the device.");
}

}  // namespace dedup
