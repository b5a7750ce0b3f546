// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/status.hpp"

#include <fmt/format.h>
#include <sys/statvfs.h>

#include <nlohmann/json.hpp>

#include "base/text.hpp"
#include "pass/beacon.hpp"

namespace dedup::pass {
namespace {

const char* activity_name(const BackgroundStatus& status) {
  static constexpr std::array kNames{"idle",      "sharing", "defragmenting",
                                     "scrubbing", "packing", "unpacking"};
  const auto activity = static_cast<size_t>(status.summary.activity) % kNames.size();
  return activity == 0 && status.paused ? "paused" : kNames[activity];
}

Json time_json(uint64_t seconds) { return seconds != 0 ? Json(seconds) : Json(); }

std::string row(std::string_view label, const std::string& text) {
  return fmt::format("{:<16}  {}\n", label, text);
}

bool is_full(const std::filesystem::path& directory) {
  struct statvfs space {};
  if (statvfs(directory.c_str(), &space) != 0) return false;
  // Some filesystems count neither.
  return (space.f_blocks != 0 && space.f_bavail == 0) ||
         (space.f_files != 0 && space.f_favail == 0);
}

}  // namespace

BackgroundStatus read_status(const std::string& name, const std::string& uuid) {
  const std::filesystem::path directory = state_root() / uuid;
  BackgroundStatus status{load_summary(directory), Lock::has_owner(state_root()),
                          is_paused(directory)};
  status.packing = load_pack_summary(directory);
  // Whoever wrote that may have been killed.
  if (!Lock::has_owner(directory)) status.summary.activity = Activity::kIdle;
  status.obstacle = Beacon::read_obstacle(name);
  if (status.obstacle.empty()) status.obstacle = Beacon::read_obstacle(Beacon::kAllVolumes);
  // This may also have kept dedupd from starting, and then it has no beacon.
  if (status.obstacle.empty() && is_full(state_root())) {
    status.obstacle = fmt::format("its folder {} is full", state_root().string());
  }
  return status;
}

Seconds last_scrub_at(const Summary& summary, const DamageCounts& damage) {
  return static_cast<Seconds>(std::max(summary.last_scrub_at, damage.verified_at));
}

std::string status_text(const BackgroundStatus& status, const DamageCounts& damage) {
  const Summary& summary = status.summary;
  std::string state = activity_name(status);
  if (summary.activity != Activity::kIdle)
    state += fmt::format(", {}% done", summary.progress_percent);
  if (!status.daemon_running) state += "; dedupd is not running";
  std::string text = "\n" + row("Background", state);
  if (!status.obstacle.empty()) text += row("  CANNOT WORK", printable(status.obstacle));
  text += row("  Last pass", summary.last_pass_at == 0
                                 ? "none has ended: dedupctl optimize runs one"
                                 : fmt::format("{}, shared {}", time_text(summary.last_pass_at),
                                               blocks_text(summary.last_pass_shared)));
  const char* label = "  Backlog";
  if (summary.last_pass_at != 0 && summary.backlog.empty()) text += row(label, "none");
  for (const std::string& phrase : backlog_phrases(summary.backlog)) {
    text += row(std::exchange(label, ""), phrase);
  }
  if (const Seconds at = last_scrub_at(summary, damage)) text += row("  Last scrub", time_text(at));
  if (status.suggested_saving != 0) {
    text += row("  Suggestion",
                fmt::format("compression would save about {} ({}%): set compression=on",
                            blocks_text(status.suggested_saving), status.packing.saving_percent));
  }
  return text;
}

std::string add_status_json(const std::string& statistics, const BackgroundStatus& status,
                            const DamageCounts& damage) {
  const Summary& summary = status.summary;
  Json object = Json::parse(statistics);
  object["background"] = {
      {"state", activity_name(status)},
      {"progress_percent",
       summary.activity != Activity::kIdle ? Json(summary.progress_percent) : Json()},
      {"daemon_running", status.daemon_running},
      {"obstacle", status.obstacle.empty() ? Json() : Json(status.obstacle)},
      {"backlog", backlog_json(summary.backlog)},
      {"last_pass_at", time_json(summary.last_pass_at)},
      {"last_pass_shared_blocks", summary.last_pass_shared},
      {"last_scrub_at", time_json(last_scrub_at(summary, damage))},
      {"compression_would_save_blocks",
       status.suggested_saving != 0 ? Json(status.suggested_saving) : Json()},
      {"scrub_bad_blocks", damage.bad_blocks}};
  return json_text(object) + "\n";
}

std::vector<std::string> backlog_phrases(const Backlog& backlog) {
  std::vector<std::string> phrases;
  const auto add = [&](uint64_t blocks, const char* before, const char* after) {
    if (blocks != 0) phrases.push_back(before + blocks_text(blocks) + after);
  };
  add(backlog.due_regions * kRegionBlocks, "up to ", " not yet examined");
  add(backlog.unsettled_regions * kRegionBlocks, "up to ", " written within settle_seconds");
  add(backlog.declined_blocks, "up to ",
      " of duplicates in data that is read in sequence, or not yet cold");
  add(backlog.resting_blocks, "", " rewritten lately, until it has rested");
  add(backlog.busy_blocks, "", " that was being written");
  return phrases;
}

Json backlog_json(const Backlog& backlog) {
  return {{"due_regions", backlog.due_regions},
          {"unsettled_regions", backlog.unsettled_regions},
          {"sequential_blocks", backlog.declined_blocks},
          {"hotspot_blocks", backlog.resting_blocks},
          {"busy_blocks", backlog.busy_blocks}};
}

Ranker::Ranker(const Primitives& volume)
    : regions_(state_root() / volume.uuid(), false), thresholds_(volume.thresholds()) {}

Rank Ranker::rank_at(LogicalBlock block) {
  const uint64_t number = block.value() / kRegionBlocks;
  if (std::exchange(cached_region_, number) != number) {
    cached_rank_ = rank_of(regions_.get(number), thresholds_, now_);
    if (cached_rank_ == Rank::kWarm) cached_rank_ = Rank::kUnsettled;
  }
  return cached_rank_;
}

void Ranker::split(const Extent& extent, const std::function<void(const Extent&, Rank)>& visit) {
  const LogicalBlock end = extent.logical + extent.blocks;
  for (Extent part = extent; part.logical < end; part.logical = part.logical + part.blocks) {
    const Rank rank = rank_at(part.logical);
    LogicalBlock cut = part.logical + (kRegionBlocks - part.logical.value() % kRegionBlocks);
    while (cut < end && rank_at(cut) == rank) cut = cut + kRegionBlocks;
    part.blocks = std::min(cut, end) - part.logical;
    if (extent.physical) part.physical = *extent.physical + (part.logical - extent.logical);
    visit(part, rank);
  }
}

}  // namespace dedup::pass
