// SPDX-License-Identifier: GPL-2.0-or-later
// resize and clone.
#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "admin/clone.hpp"
#include "admin/resize.hpp"
#include "base/json.hpp"
#include "base/table.hpp"
#include "commands.hpp"
#include "disk/formatter.hpp"
#include "pool/pool.hpp"
#include "sys/confirm.hpp"

namespace dedup {
namespace {

struct ChangeOptions {
  std::string name;
  std::optional<std::string> size;
  std::string from;
  std::string to;
  std::string length;
  bool force = false;
  bool ignore_openers = false;
  bool yes = false;
  bool json = false;
};

std::string fit_text(const dd_geometry& geometry, bool is_pool = false) {
  const uint64_t fitting = fitting_logical_blocks(geometry);
  if (is_pool || geometry.logical_blocks <= fitting)
    return blocks_text(fitting) + " of distinct data";
  return fmt::format("{} of distinct data, and the size is {:.2f} times that", blocks_text(fitting),
                     static_cast<double>(geometry.logical_blocks) / static_cast<double>(fitting));
}

std::string growth_text(const Growth& growth, bool is_pool) {
  Rows rows;
  const auto add = [&](const char* label, uint64_t before, uint64_t after) {
    if (after == 0) return;
    rows.push_back(
        {label,
         blocks_text(after) + (after == before ? ", as before" : ", from " + blocks_text(before))});
  };
  if (!is_pool) add("Size", growth.before.logical_blocks, growth.after.logical_blocks);
  add("Data device", growth.before.data_blocks, growth.after.data_blocks);
  add("Metadata device", growth.before.metadata_blocks, growth.after.metadata_blocks);
  rows.push_back({"Room for", fit_text(growth.after, is_pool)});
  return aligned(rows);
}

std::string growth_json(const Growth& growth) {
  return json_document({{"changed", growth.changes_anything()},
                        {"logical_blocks", growth.after.logical_blocks},
                        {"fitting_logical_blocks", fitting_logical_blocks(growth.after)},
                        {"data_device_blocks", growth.after.data_blocks},
                        {"metadata_device_blocks", growth.after.metadata_blocks}});
}

ExitStatus run_resize(const ChangeOptions& options) {
  std::optional<WantedSize> size;
  if (options.size) size.emplace(*options.size);
  const RunningVolume volume = RunningVolume::open(options.name);
  if (size) pool::refuse_pool(volume, "leave out --size, and see dedupctl disk resize");
  const Growth growth = plan_resize(volume, size);
  if (growth.overcommits()) {
    confirm(fmt::format("{}: This grows the volume from {} to {}, which cannot be undone. It has "
                        "room for {}, so writes can fail for lack of space",
                        volume.name(), blocks_text(growth.before.logical_blocks),
                        blocks_text(growth.after.logical_blocks), fit_text(growth.after)),
            options.yes, Unattended::kProceed);
  }
  resize_volume(volume, growth);
  report(options.json ? growth_json(growth)
                      : growth_text(growth, pool::is_pool(volume.statistics())));
  if (growth.after.data_blocks == growth.data_device_blocks) return ExitStatus::kSuccess;
  complain(fmt::format(
      "{}: The metadata device is too small, so only {} of the data device's {} is used: grow it "
      "to {} MiB, and resize again",
      volume.name(), blocks_text(growth.after.data_blocks), blocks_text(growth.data_device_blocks),
      dd_min_metadata_blocks(growth.data_device_blocks) * kBlockSize >> 20));
  return failure_if(!options.size);
}

ExitStatus run_clone(const ChangeOptions& options) {
  const CloneRequest request{LogicalBlock(parse_blocks(options.from, "FROM")),
                             LogicalBlock(parse_blocks(options.to, "TO")),
                             parse_blocks(options.length, "LENGTH"), options.force,
                             options.ignore_openers};
  check_clone(request);
  clone_range(RunningVolume::open(options.name), request);
  return ExitStatus::kSuccess;
}

}  // namespace

void add_change_commands(CLI::App& app, Action& action) {
  auto [resize, resizing] = add_command(
      app, action, "resize", "Grow a running volume, and take up grown devices", run_resize);
  add_name(resize, resizing.name);
  CLI::Option* size =
      add_optional(resize, "--size", resizing.size,
                   "The new logical size, up to 4P, or +SIZE to add; by default as now")
          ->type_name("SIZE");
  resize.add_flag("--yes", resizing.yes, "Do not ask before growing beyond what the device holds")
      ->needs(size);
  add_json_flag(resize, resizing.json);

  auto [clone, cloning] =
      add_command(app, action, "clone", "Copy a part of a volume by reference", run_clone);
  add_name(clone, cloning.name);
  const auto add_place = [](CLI::App& command, const char* name, std::string& value,
                            const char* description) {
    command.add_option(name, value, description)->required()->type_name("");
  };
  add_place(clone, "FROM", cloning.from, "The source's start, in bytes, or with K, M, G, T or P");
  add_place(clone, "TO", cloning.to, "The destination's start");
  add_place(clone, "LENGTH", cloning.length, "All three are multiples of 4K");
  clone.add_flag("--force", cloning.force, "Overwrite a destination that holds data");
  clone.add_flag("--ignore-openers", cloning.ignore_openers,
                 "The programs that have the volume itself open do not use the destination");
  clone.footer(
      "It is no snapshot: stop or freeze whatever writes to the source first.\n"
      "A destination that is in use is refused, with --force too.");
}

}  // namespace dedup
