// SPDX-License-Identifier: GPL-2.0-or-later
// list and map.
#include <fmt/format.h>

#include "base/error.hpp"
#include "base/text.hpp"
#include "commands.hpp"
#include "live/running.hpp"
#include "pass/status.hpp"
#include "report/report.hpp"

namespace dedup {
namespace {

struct QueryOptions {
  std::string name;
  std::optional<std::string> start;
  std::optional<std::string> length;
  bool json = false;
};

ExitStatus run_list(const QueryOptions& options) {
  std::vector<ListEntry> entries;
  for (const RunningVolume& volume : RunningVolume::all()) {
    entries.push_back(
        {volume.name(), volume.blocks(), volume.is_suspended(), volume.status(), volume.devices()});
  }
  return report(options.json ? list_json(entries) : list_text(entries));
}

ExitStatus run_map(const QueryOptions& options) {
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

}  // namespace

void add_query_commands(CLI::App& app, Action& action) {
  auto [list, listing] = add_command(app, action, "list", "List the running volumes", run_list);
  add_json_flag(list, listing.json);

  auto [map, mapping] = add_command(app, action, "map",
                                    "List extents, how far each is shared, and its rank", run_map);
  add_name(map, mapping.name);
  add_optional(map, "START", mapping.start, "In bytes, or with K, M, G, T or P");
  add_optional(map, "LENGTH", mapping.length, "The same; both are multiples of 4K");
  add_json_flag(map, mapping.json);
}

}  // namespace dedup
