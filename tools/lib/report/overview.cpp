// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/overview.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/table.hpp"
#include "base/text.hpp"
#include "report/incident_report.hpp"

namespace dedup {
namespace {

constexpr uint64_t kMinute = 60;
constexpr uint64_t kHour = 60 * kMinute;
constexpr uint64_t kDay = 24 * kHour;
// With less, a single burst of writes would pass for a trend.
constexpr uint64_t kLeastHistory = 5 * kMinute;
// An hour or two of history says nothing about what comes after this.
constexpr uint64_t kHorizon = 365 * kDay;

// To the nearest whole unit, of which there are at least two unless it is a minute.
std::string span_text(uint64_t seconds) {
  const auto rounded = [seconds](uint64_t unit) { return (seconds + unit / 2) / unit; };
  if (seconds >= 2 * kDay) return fmt::format("{} days", rounded(kDay));
  if (seconds >= 2 * kHour) return fmt::format("{} hours", rounded(kHour));
  return rounded(kMinute) > 1 ? fmt::format("{} minutes", rounded(kMinute)) : "a minute";
}

// In blocks.
struct Savings {
  uint64_t held;
  uint64_t by_duplicates;
  uint64_t by_compression;

  explicit Savings(const Statistics& statistics)
      : held(statistics.number(DD_STAT_LOGICAL_MAPPED)),
        by_duplicates(statistics.number(DD_STAT_DATA_SAVED)),
        by_compression(statistics.number_or_0(DD_STAT_COMPRESSION_SAVED)) {}

  uint64_t stored() const { return held - std::min(held, by_duplicates + by_compression); }

  std::optional<double> ratio() const {
    if (stored() == 0) return std::nullopt;
    return static_cast<double>(held) / static_cast<double>(stored());
  }
};

std::string savings_text(const Savings& savings) {
  const std::optional<double> ratio = savings.ratio();
  if (savings.held == 0) return "none: it holds no data";
  // A cluster's member may borrow all that it holds.
  if (!ratio) return blocks_text(savings.held) + " takes no space of its own";
  return fmt::format(
      "{:.2f} to 1: {} is stored in {}; duplicates save {}{}", *ratio, blocks_text(savings.held),
      blocks_text(savings.stored()), blocks_text(savings.by_duplicates),
      savings.by_compression != 0 ? ", and compression " + blocks_text(savings.by_compression)
                                  : "");
}

uint64_t free_blocks_of(const Statistics& statistics) {
  const uint64_t total = statistics.number(DD_STAT_DATA_TOTAL);
  return total - std::min(total, statistics.number(DD_STAT_DATA_USED));
}

struct FillForecast {
  std::string text;
  std::optional<uint64_t> seconds{};  // until it is full
};

FillForecast forecast_by_rate(const Observation& volume) {
  const Statistics& statistics = volume.statistics;
  const uint64_t history = statistics.number(DD_STAT_GROWTH_SECONDS);
  const uint64_t risen = statistics.number(DD_STAT_GROWTH_BLOCKS);
  if (history < kLeastHistory) {
    return {fmt::format("no forecast until it has run for {}", span_text(kLeastHistory))};
  }
  if (risen == 0) return {"not in sight: it has got no fuller in the last " + span_text(history)};
  const std::string basis =
      fmt::format("at the rate of {} in the last {}", blocks_text(risen), span_text(history));
  const double left = static_cast<double>(free_blocks_of(statistics)) *
                      static_cast<double>(history) / static_cast<double>(risen);
  if (left > kHorizon) return {"not within a year, " + basis};
  const auto seconds = static_cast<uint64_t>(left);
  return {fmt::format("in about {}, {}", span_text(seconds), basis), seconds};
}

FillForecast forecast_filling(const Observation& volume) {
  const Statistics& statistics = volume.statistics;
  const auto is = [&](dd_mode mode) { return statistics.mode() == dd_mode_names[mode]; };
  if (is(DD_MODE_OUT_OF_SPACE) || statistics.flag_or_false(DD_STAT_DEVICE_FULL)) return {"now", 0};
  if (!is(DD_MODE_RW)) return {"not while it takes no writes"};
  if (volume.member) return {"when its cluster is: see dedupctl cluster status " + volume.name};
  // One live block can keep a whole pack.
  if (volume.always_fits && statistics.number_or_0(DD_STAT_PACK_BLOCKS) == 0) {
    return {"not before its filesystem: there is room for its whole size of " +
            blocks_text(statistics.number(DD_STAT_LOGICAL_BLOCKS))};
  }
  if (statistics.flag(DD_STAT_RECOUNT_PENDING)) return {"no forecast until the recount has ended"};
  if (!statistics.has(DD_STAT_GROWTH_SECONDS)) return {"no forecast from an older module"};
  if (free_blocks_of(statistics) == 0) return {"now", 0};
  return forecast_by_rate(volume);
}

std::string scrub_text(uint64_t at, std::time_t now) {
  if (at == 0) return "none has ended";
  const auto present = static_cast<uint64_t>(now);
  if (at > present) return time_text(at);
  return fmt::format("{}, {} ago", time_text(at),
                     present - at < kMinute ? "less than a minute" : span_text(present - at));
}

void add_figure_rows(Rows& rows, const Observation& volume, std::time_t now) {
  const Statistics& statistics = volume.statistics;
  const auto of = [&](dd_counter counter) { return statistics.number(counter); };
  if (statistics.flag(DD_STAT_RECOUNT_PENDING)) {
    rows.push_back({"Recount", fmt::format("{}% done; until then these figures are estimates",
                                           of(DD_STAT_RECOUNT_PERCENT))});
  }
  rows.push_back({"Savings", savings_text(Savings(statistics))});
  // A member is given space as it goes, so it would always seem nearly full.
  const std::string free_space = blocks_text(free_blocks_of(statistics));
  rows.push_back(
      {"Free", volume.member
                   ? fmt::format("{} of what the cluster has granted it so far; it uses {}",
                                 free_space, blocks_text(of(DD_STAT_DATA_USED)))
                   : fmt::format("{}; it uses {}", free_space,
                                 share_text(of(DD_STAT_DATA_USED), of(DD_STAT_DATA_TOTAL)))});
  if (volume.is_split) {
    rows.push_back({"Metadata", share_text(of(DD_STAT_METADATA_USED), of(DD_STAT_METADATA_TOTAL))});
  }
  rows.push_back({"Full", forecast_filling(volume).text});
  rows.push_back({"Last scrub", scrub_text(volume.last_scrub_at, now)});
}

void add_growth_rows(Rows& rows, const Growth& growth, const std::string& name) {
  const auto add = [&](const char* role, uint64_t before, uint64_t after) {
    if (after <= before) return;
    rows.push_back(
        {"Resize", fmt::format("the {} device has grown by {}, to {}: run dedupctl resize {}", role,
                               blocks_text(after - before), blocks_text(after), name)});
  };
  add("data", growth.before.data_blocks, growth.after.data_blocks);
  add("metadata", growth.before.metadata_blocks, growth.after.metadata_blocks);
  if (growth.has_unfinished_shrink()) {
    rows.push_back(
        {"Shrink",
         fmt::format(
             "to {} is unfinished: unless it is running, run dedupctl resize {} --device-size {}K",
             blocks_text(growth.limit), name, growth.limit * kBlockSize / 1024)});
  } else if (growth.limit != 0) {
    rows.push_back({"Shrink", fmt::format("the data device is used only up to {}: reduce it to "
                                          "that, or run dedupctl resize {} --device-size all",
                                          blocks_text(growth.limit), name)});
  }
  if (growth.data_device_blocks <= growth.after.data_blocks) return;
  rows.push_back(
      {"Resize",
       fmt::format("the metadata device is too small for the last {} of the data "
                   "device: grow it, and run dedupctl resize {}",
                   blocks_text(growth.data_device_blocks - growth.after.data_blocks), name)});
}

std::string overview_text(const Overview& overview, std::time_t now) {
  const Health& health = overview.health;
  Rows rows;
  for (const std::string& problem : health.problems) rows.push_back({"Problem", problem});
  for (const Incident& incident : overview.cleared) {
    rows.push_back({"Cleared", incident_phrase(incident)});
  }
  if (overview.seen) add_figure_rows(rows, *overview.seen, now);
  if (overview.growth) add_growth_rows(rows, *overview.growth, health.name);
  for (Row& row : rows) row.front().insert(0, "  ");
  return fmt::format("{}: {}\n{}", printable(health.name), severity_word(health.severity),
                     aligned(rows));
}

template <typename T>
Json value_or_null(const std::optional<T>& value) {
  return value ? Json(*value) : Json();
}

Json figures_object(const Observation& volume) {
  const Statistics& statistics = volume.statistics;
  const Savings savings(statistics);
  return {{"mode", statistics.mode()},
          {"recount_pending", statistics.flag(DD_STAT_RECOUNT_PENDING)},
          {"savings_ratio", value_or_null(savings.ratio())},
          {"mapped_bytes", savings.held * kBlockSize},
          {"stored_bytes", savings.stored() * kBlockSize},
          {"duplicates_saved_bytes", savings.by_duplicates * kBlockSize},
          {"compression_saved_bytes", savings.by_compression * kBlockSize},
          {"free_bytes", free_blocks_of(statistics) * kBlockSize},
          {"total_bytes", statistics.number(DD_STAT_DATA_TOTAL) * kBlockSize},
          {"full_in_seconds", value_or_null(forecast_filling(volume).seconds)},
          {"last_scrub_at", volume.last_scrub_at != 0 ? Json(volume.last_scrub_at) : Json()}};
}

Json overview_object(const Overview& overview) {
  Json object = health_object(overview.health);
  object["cleared"] = incidents_json(overview.cleared);
  if (!overview.seen) return object;
  object.update(figures_object(*overview.seen));
  object["resize_pending"] = overview.growth ? Json(overview.growth->changes_anything()) : Json();
  const uint64_t limit = overview.growth ? overview.growth->limit : 0;
  object["data_device_limit_blocks"] = limit != 0 ? Json(limit) : Json();
  return object;
}

}  // namespace

std::string overviews_text(const std::vector<Overview>& overviews, std::time_t now) {
  if (overviews.empty()) return "No volume is running\n";
  std::string text;
  for (const Overview& overview : overviews) {
    text += (text.empty() ? "" : "\n") + overview_text(overview, now);
  }
  return text;
}

std::string overview_json(const Overview& overview) {
  return json_document(overview_object(overview));
}

std::string overviews_json(const std::vector<Overview>& overviews) {
  Json array = Json::array();
  for (const Overview& overview : overviews) array.push_back(overview_object(overview));
  return json_document(array);
}

}  // namespace dedup
