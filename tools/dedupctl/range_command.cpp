// SPDX-License-Identifier: GPL-2.0-or-later
// range add, remove and list.
#include <fmt/format.h>

#include "admin/named_ranges.hpp"
#include "base/error.hpp"
#include "base/text.hpp"
#include "commands.hpp"
#include "report/stats_report.hpp"
#include "sys/progress.hpp"

namespace dedup {
namespace {

struct RangeOptions {
  std::string name;
  std::string verb;
  std::optional<std::string> label;
  std::optional<std::string> start;
  std::optional<std::string> length;
  bool protect = false;
  bool brief = false;
  bool json = false;
};

constexpr const char* kRangeForms =
    "add LABEL START LENGTH [--protect] | remove LABEL | list [--brief]";

// Returns whether the map can be read.
bool settle_counts(const RunningVolume& volume) {
  const std::string mode = volume.status().mode;
  if (volume.is_suspended() || mode == dd_mode_names[DD_MODE_FAIL]) return false;
  // Until a commit, the counts still include what was overwritten or discarded.
  if (mode != dd_mode_names[DD_MODE_RO]) volume.send("commit");
  return true;
}

ExitStatus list_ranges(const RunningVolume& volume, bool with_space, bool json) {
  const bool measure = with_space && settle_counts(volume);
  std::vector<ListedRange> listed;
  for (const NamedRange& range : ranges_among(volume.streams())) {
    const auto walk = [&](const ExtentVisitor& visit) {
      ProgressBar bar("Measuring", range.blocks);
      volume.for_each_extent(range.first, range.blocks, [&](const Extent& extent) {
        bar.set(extent.logical - range.first);
        visit(extent);
      });
    };
    listed.push_back({range, measure ? measure_range(walk) : std::nullopt});
  }
  return report(json ? ranges_json(listed, with_space) : ranges_text(listed, with_space));
}

ExitStatus run_range(const RangeOptions& options) {
  if (options.brief && options.verb != "list") throw UsageError("--brief is only for list");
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
  return list_ranges(RunningVolume::open(options.name), options.verb == "list" && !options.brief,
                     options.json);
}

}  // namespace

void add_range_command(CLI::App& app, Action& action) {
  auto [range, options] = add_command(
      app, action, "range", "Name a part of a volume as a stream, or protect it", run_range);
  add_name(range, options.name);
  range.add_option("ACTION", options.verb, kRangeForms)
      ->required()
      ->type_name("")
      ->transform([](const std::string& verb) { return lower_case(verb); });
  add_optional(range, "LABEL", options.label,
               "Any text of up to 99 bytes; put -- before one that starts with -");
  add_optional(range, "START", options.start, "In bytes, or with K, M, G, T or P");
  add_optional(range, "LENGTH", options.length, "The same; both are multiples of 4K");
  range.add_flag("--protect", options.protect,
                 "Never share its blocks, and give those it has copies of their own now");
  range.add_flag("--brief", options.brief, "List without the space, which needs a walk of the map");
  add_json_flag(range, options.json);
  range.footer(
      "EXCLUSIVE is what discarding a range would free. SHARED is also used outside it.\nBoth "
      "count packs at the size that they are stored in.");
}

}  // namespace dedup
