// SPDX-License-Identifier: GPL-2.0-or-later
#include "health.hpp"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "json.hpp"
#include "text.hpp"

namespace dedup {
namespace {

std::string health_summary(const Observation& volume) {
  const Statistics& statistics = volume.statistics;
  const uint64_t used = statistics.number(DD_STAT_DATA_USED);
  const uint64_t total = statistics.number(DD_STAT_DATA_TOTAL);
  // A member is given space as it goes, so it is always nearly full.
  const std::string space = volume.member
                                ? fmt::format("{} stored, {} borrowed", blocks_text(used),
                                              blocks_text(statistics.number(DD_STAT_BORROWED)))
                                : percent_text(used, total) + " full";
  return fmt::format("{}, {} free, duplicates save {}{}{}", space,
                     blocks_text(total - std::min(used, total)),
                     percent_text(statistics.number(DD_STAT_DATA_SAVED),
                                  statistics.number(DD_STAT_LOGICAL_MAPPED)),
                     volume.started_read_only ? ", started read-only" : "",
                     statistics.flag(DD_STAT_RECOUNT_PENDING) ? ", recounting" : "");
}

// Follows "low on" and "out of".
std::string lacking_space(const Observation& volume) {
  if (!volume.member) return "space (discard data, or resize)";
  const uint64_t total = volume.statistics.number(DD_STAT_DATA_TOTAL);
  if (total >= volume.statistics.number(DD_STAT_DATA_USED) + volume.cluster_free_blocks / 2) {
    return "space for metadata (grow that device, and resize)";
  }
  if (total == 0 && volume.member->unheld_blocks != 0) {
    return "granted space since a repair (run dedupctl optimize)";
  }
  return "granted space (dedupd or optimize gets more: see dedupctl cluster status)";
}

}  // namespace

Health judge_health(const Observation& volume) {
  Health health{.name = volume.name, .summary = health_summary(volume)};
  const auto note = [&](bool holds, Severity severity, const std::string& problem) {
    if (!holds) return;
    health.severity = std::max(health.severity, severity);
    health.problems.push_back(problem);
  };
  const auto is = [&](dd_mode mode) { return volume.statistics.mode() == dd_mode_names[mode]; };
  const uint64_t errors = volume.statistics.number(DD_STAT_IO_ERRORS);

  note(is(DD_MODE_FAIL), Severity::kCritical, "all I/O fails (see dmesg)");
  note(is(DD_MODE_RO) && !volume.started_read_only, Severity::kCritical,
       "read-only after an error (see dmesg)");
  note(is(DD_MODE_OUT_OF_SPACE), Severity::kCritical, "out of " + lacking_space(volume));
  note(volume.scrub_bad_blocks != 0, Severity::kCritical,
       fmt::format("the scrub found {} bad blocks (see dedupctl verify)", volume.scrub_bad_blocks));
  note(is(DD_MODE_RW) && volume.statistics.flag(DD_STAT_LOW_SPACE), Severity::kWarning,
       "low on " + lacking_space(volume));
  note(volume.suspended, Severity::kWarning, "suspended (see dmsetup resume)");
  note(errors != 0, Severity::kWarning,
       fmt::format("{} I/O errors since the start (see dmesg)", errors));
  return health;
}

std::string health_text(const Health& health) {
  constexpr std::array kWords{"OK", "WARNING", "CRITICAL"};
  std::string line = health.name + ": " + kWords.at(static_cast<size_t>(health.severity));
  const char* separator = ": ";
  for (const std::string& problem : health.problems) {
    line += std::exchange(separator, "; ") + problem;
  }
  if (!health.summary.empty()) line += separator + health.summary;
  return printable(line) + "\n";
}

std::string health_json(const Health& health) {
  constexpr std::array kWords{"ok", "warning", "critical"};
  return json_document({{"name", health.name},
                        {"status", kWords.at(static_cast<size_t>(health.severity))},
                        {"problems", health.problems},
                        {"summary", health.summary}});
}

}  // namespace dedup
