// SPDX-License-Identifier: GPL-2.0-or-later
// resize, trim and clone.
#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "admin/clone.hpp"
#include "admin/resize.hpp"
#include "base/json.hpp"
#include "base/table.hpp"
#include "commands.hpp"
#include "disk/formatter.hpp"
#include "pool/pool.hpp"
#include "shrink/shrink.hpp"
#include "shrink/trim.hpp"
#include "sys/confirm.hpp"

namespace dedup {
namespace {

struct ChangeOptions {
  std::string name;
  std::optional<std::string> size;
  std::optional<std::string> device_size;
  std::string from;
  std::string to;
  std::string length;
  bool shrink = false;
  bool dry_run = false;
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

std::string limit_text(const shrink::Plan& plan) {
  const uint64_t limit = plan.growth.limit;
  if (limit < plan.after.data_blocks) return blocks_text(limit) + ", by an unfinished shrink";
  return fmt::format("{}, until the data device is reduced to {}K", blocks_text(limit), limit * 4);
}

std::string resize_text(const shrink::Plan& plan, bool is_pool, bool dry_run) {
  Rows rows;
  const auto add = [&](const char* label, uint64_t before, uint64_t after) {
    if (after == 0) return;
    rows.push_back(
        {label,
         blocks_text(after) + (after == before ? ", as before" : ", from " + blocks_text(before))});
  };
  if (!is_pool) add("Size", plan.before().logical_blocks, plan.after.logical_blocks);
  add("Data device", plan.before().data_blocks, plan.after.data_blocks);
  add("Metadata device", plan.before().metadata_blocks, plan.after.metadata_blocks);
  rows.push_back({"Room for", fit_text(plan.after, is_pool)});
  if (plan.cuts_tail()) {
    rows.push_back({dry_run ? "To move" : "Moved", blocks_text(plan.to_move.blocks())});
  }
  if (plan.growth.limit != 0) rows.push_back({"Limit", limit_text(plan)});
  return aligned(rows) + (dry_run ? "This was a dry run, which has changed nothing.\n" : "");
}

std::string resize_json(const shrink::Plan& plan, bool dry_run) {
  const uint64_t limit = plan.growth.limit;
  return json_document({{"changed", plan.changes_anything() && !dry_run},
                        {"dry_run", dry_run},
                        {"logical_blocks", plan.after.logical_blocks},
                        {"fitting_logical_blocks", fitting_logical_blocks(plan.after)},
                        {"data_device_blocks", plan.after.data_blocks},
                        {"metadata_device_blocks", plan.after.metadata_blocks},
                        {"data_device_limit_blocks", limit != 0 ? Json(limit) : Json()},
                        {"moved_blocks", plan.to_move.blocks()}});
}

shrink::Request request_of(const ChangeOptions& options) {
  if (options.yes && !options.size && !options.device_size) {
    throw UsageError("--yes requires --size or --device-size");
  }
  shrink::Request request;
  request.lowers_size = options.shrink;
  if (options.size) request.size.emplace(*options.size);
  if (options.device_size) request.device_blocks = shrink::parse_device_size(*options.device_size);
  if (options.shrink && options.size.value_or("").starts_with('+')) {
    throw UsageError("--shrink takes the new size in --size, and not what to add");
  }
  return request;
}

void confirm_overcommitment(const RunningVolume& volume, const shrink::Plan& plan, bool yes) {
  const auto always_fits = [](const dd_geometry& geometry) {
    return geometry.logical_blocks <= fitting_logical_blocks(geometry);
  };
  std::string change;
  if (plan.after.logical_blocks > plan.before().logical_blocks && !always_fits(plan.after)) {
    change =
        fmt::format("grows the volume from {} to {}", blocks_text(plan.before().logical_blocks),
                    blocks_text(plan.after.logical_blocks));
  } else if (plan.cuts_tail() && always_fits(plan.before()) && !always_fits(plan.after)) {
    change = "leaves the volume larger than its device can always hold";
  } else {
    return;
  }
  confirm(fmt::format("{}: This {}. It has room for {}, so writes can fail for lack of space",
                      volume.name(), change, fit_text(plan.after)),
          yes, Unattended::kProceed);
}

ExitStatus run_resize(const ChangeOptions& options) {
  const shrink::Request request = request_of(options);
  const RunningVolume volume = RunningVolume::open(options.name);
  if (request.size) pool::refuse_pool(volume, "leave out --size, and see dedupctl disk resize");
  const shrink::Plan plan = shrink::make_plan(volume, request);
  if (!options.dry_run) {
    confirm_overcommitment(volume, plan, options.yes);
    shrink::carry_out(volume, plan);
  }
  report(options.json ? resize_json(plan, options.dry_run)
                      : resize_text(plan, pool::is_pool(volume.statistics()), options.dry_run));
  const Growth& growth = plan.growth;
  if (growth.limit != 0 && !options.device_size) {
    complain(fmt::format(
        "{}: A shrink's limit is in force, so no more than {} of the data device is taken up: "
        "--device-size all lifts it",
        volume.name(), blocks_text(growth.limit)));
  }
  if (growth.after.data_blocks == growth.data_device_blocks) return ExitStatus::kSuccess;
  complain(fmt::format(
      "{}: The metadata device is too small, so only {} of the data device's {} is used: grow it "
      "to {} MiB, and resize again",
      volume.name(), blocks_text(growth.after.data_blocks), blocks_text(growth.data_device_blocks),
      dd_min_metadata_blocks(growth.data_device_blocks) * kBlockSize >> 20));
  return failure_if(!options.size);
}

ExitStatus run_trim(const ChangeOptions& options) {
  const uint64_t blocks = shrink::trim_volume(RunningVolume::open(options.name), options.dry_run);
  if (options.json) {
    return report(json_document({{"dry_run", options.dry_run}, {"trimmed_blocks", blocks}}));
  }
  return report(fmt::format("{} {} of free space on the data device\n",
                            options.dry_run ? "Would discard up to" : "Discarded",
                            blocks_text(blocks)));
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
  auto [resize, resizing] =
      add_command(app, action, "resize", "Grow or shrink a running volume", run_resize);
  add_name(resize, resizing.name);
  CLI::Option* size =
      add_optional(resize, "--size", resizing.size,
                   "The new logical size, up to 4P, or +SIZE to add; by default as now")
          ->type_name("SIZE");
  resize.add_flag("--shrink", resizing.shrink, "Let --size be smaller, if no data lies beyond it")
      ->needs(size);
  add_optional(resize, "--device-size", resizing.device_size,
               "Use only so much of the data device, and empty the rest; 'all' lifts that limit")
      ->type_name("SIZE");
  resize.add_flag("--dry-run", resizing.dry_run, "Only say what it would do");
  resize.add_flag("--yes", resizing.yes,
                  "Do not ask before the size exceeds what the device holds");
  add_json_flag(resize, resizing.json);
  resize.footer(
      "It also takes up devices that have grown.\n"
      "Reduce the data device only after --device-size has succeeded.");

  auto [trim, trimming] = add_command(
      app, action, "trim", "Discard a running volume's free space on its data device", run_trim);
  add_name(trim, trimming.name);
  trim.add_flag("--dry-run", trimming.dry_run, "Only say how much is free");
  add_json_flag(trim, trimming.json);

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
