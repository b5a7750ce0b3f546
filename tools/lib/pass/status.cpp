// SPDX-License-Identifier: GPL-2.0-or-later
#include "status.hpp"

#include <fmt/format.h>

#include <ctime>
#include <nlohmann/json.hpp>

#include "text.hpp"

namespace dedup::pass {
namespace {

const char* activity_name(const BackgroundStatus& status) {
  static constexpr std::array kNames{"idle", "sharing", "defragmenting", "scrubbing"};
  const auto activity = static_cast<size_t>(status.summary.activity) % kNames.size();
  return activity == 0 && status.paused ? "paused" : kNames[activity];
}

std::string time_text(uint64_t seconds) {
  const auto time = static_cast<std::time_t>(seconds);
  std::tm local{};
  std::array<char, 32> text{};
  if (localtime_r(&time, &local) != nullptr)
    std::strftime(text.data(), text.size(), "%F %T", &local);
  return text.data();
}

Json time_json(uint64_t seconds) { return seconds != 0 ? Json(seconds) : Json(); }

std::string row(std::string_view label, const std::string& text) {
  return fmt::format("{:<16}  {}\n", label, text);
}

}  // namespace

BackgroundStatus read_status(const Primitives& volume) {
  const std::filesystem::path directory = state_root() / volume.uuid();
  BackgroundStatus status{load_summary(directory), Lock::has_owner(state_root()),
                          is_paused(directory)};
  // Whoever wrote that may have been killed.
  if (!Lock::has_owner(directory)) status.summary.activity = Activity::kIdle;
  return status;
}

std::string status_text(const BackgroundStatus& status) {
  const Summary& summary = status.summary;
  std::string state = activity_name(status);
  if (summary.activity != Activity::kIdle)
    state += fmt::format(", {}% done", summary.progress_percent);
  if (!status.daemon_running) state += "; dedupd is not running";
  std::string text = "\n" + row("Background", state);
  text += row("  Last pass", summary.last_pass_at == 0
                                 ? "none has ended: dedupctl optimize runs one"
                                 : fmt::format("{}, shared {}", time_text(summary.last_pass_at),
                                               blocks_text(summary.last_pass_shared)));
  const char* label = "  Backlog";
  if (summary.last_pass_at != 0 && summary.backlog.empty()) text += row(label, "none");
  for (const std::string& phrase : backlog_phrases(summary.backlog)) {
    text += row(std::exchange(label, ""), phrase);
  }
  if (summary.last_scrub_at != 0) text += row("  Last scrub", time_text(summary.last_scrub_at));
  if (const uint64_t bad = std::max(summary.scrub_bad_blocks, summary.last_scrub_bad_blocks)) {
    text += row("  DAMAGE", fmt::format("{} bad blocks: dedupctl verify names the ranges", bad));
  }
  return text;
}

std::string add_status_json(const std::string& statistics, const BackgroundStatus& status) {
  const Summary& summary = status.summary;
  Json object = Json::parse(statistics);
  object["background"] = {
      {"state", activity_name(status)},
      {"progress_percent",
       summary.activity != Activity::kIdle ? Json(summary.progress_percent) : Json()},
      {"daemon_running", status.daemon_running},
      {"backlog", backlog_json(summary.backlog)},
      {"last_pass_at", time_json(summary.last_pass_at)},
      {"last_pass_shared_blocks", summary.last_pass_shared},
      {"last_scrub_at", time_json(summary.last_scrub_at)},
      {"scrub_bad_blocks", std::max(summary.scrub_bad_blocks, summary.last_scrub_bad_blocks)}};
  return json_text(object) + "\n";
}

std::vector<std::string> backlog_phrases(const Backlog& backlog) {
  std::vector<std::string> phrases;
  const auto add = [&](uint64_t blocks, const char* before, const char* after) {
    if (blocks != 0) phrases.push_back(before + blocks_text(blocks) + after);
  };
  add(backlog.due_regions * kRegionBlocks, "up to ", " not yet examined");
  add(backlog.unsettled_regions * kRegionBlocks, "up to ", " written within settle_seconds");
  add(backlog.declined_blocks, "up to ", " of duplicates in data that is read in sequence");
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
