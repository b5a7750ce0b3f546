// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/health.hpp"

#include <dm-dedup/format.h>
#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <sstream>
#include <utility>

#include "base/json.hpp"
#include "base/text.hpp"
#include "pool/pool.hpp"
#include "report/incident_report.hpp"

namespace dedup {
namespace {

// The first is when the SCSI layer gives up on a command.
constexpr uint64_t kSlowSeconds = 30;
constexpr uint64_t kStuckSeconds = 60;
constexpr uint64_t kMostMissPercent = 10;

std::string health_summary(const Observation& volume, const DamageCounts& damage) {
  const Statistics& statistics = volume.statistics;
  const uint64_t used = statistics.number(DD_STAT_DATA_USED);
  const uint64_t total = statistics.number(DD_STAT_DATA_TOTAL);
  // A member is given space as it goes, so it is always nearly full.
  const std::string space = volume.member
                                ? fmt::format("{} stored, {} borrowed", blocks_text(used),
                                              blocks_text(statistics.number(DD_STAT_BORROWED)))
                                : percent_text(used, total) + " full";
  const uint64_t mapped = statistics.number(DD_STAT_LOGICAL_MAPPED);
  const uint64_t compressed = statistics.number_or_0(DD_STAT_COMPRESSION_SAVED);
  const auto saving = [mapped](uint64_t blocks) {
    return fmt::format("{} ({} of {})", percent_text(blocks, mapped), blocks_text(blocks),
                       blocks_text(mapped));
  };
  return fmt::format(
      "{}, {} free, duplicates save {}{}{}{}, {}", space,
      blocks_text(total - std::min(used, total)), saving(statistics.number(DD_STAT_DATA_SAVED)),
      compressed != 0 ? ", compression saves " + saving(compressed) : "",
      volume.started_read_only ? ", started read-only" : "",
      statistics.flag(DD_STAT_RECOUNT_PENDING) ? ", recounting" : "", verification_phrase(damage));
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

class Problems {
 public:
  void critical_if(bool holds, const std::string& problem) {
    if (holds) critical_.push_back(problem);
  }

  void warn_if(bool holds, const std::string& problem) {
    if (holds) warnings_.push_back(problem);
  }

  void add_to(Health& health) const {
    if (!warnings_.empty()) health.severity = Severity::kWarning;
    if (!critical_.empty()) health.severity = Severity::kCritical;
    health.problems = critical_;
    health.problems.insert(health.problems.end(), warnings_.begin(), warnings_.end());
  }

 private:
  std::vector<std::string> critical_;
  std::vector<std::string> warnings_;
};

std::string in_brackets(const std::string& cause, const char* lead = "") {
  return cause.empty() ? " (see dmesg)" : fmt::format(" ({}{})", lead, cause);
}

void judge_devices(const Observation& volume, Problems& problems) {
  for (size_t role = 0; role < volume.devices.size(); ++role) {
    for (const auto& [fault, text] : volume.devices[role]) {
      const std::string problem = fmt::format("{} device: {}", kDeviceRoles.at(role), text);
      problems.critical_if(is_grave(fault), problem);
      problems.warn_if(!is_grave(fault), problem);
    }
  }
}

void judge_mode_and_space(const Observation& volume, Problems& problems) {
  const auto is = [&](dd_mode mode) { return volume.statistics.mode() == dd_mode_names[mode]; };
  problems.critical_if(is(DD_MODE_FAIL), "all I/O fails" + in_brackets(volume.causes.mode));
  problems.critical_if(is(DD_MODE_RO) && !volume.started_read_only,
                       "read-only after an error" + in_brackets(volume.causes.mode));
  const bool is_device_full = volume.statistics.flag_or_false(DD_STAT_DEVICE_FULL);
  problems.critical_if(is_device_full,
                       "the thin device below it is full (extend its pool, or free space there)");
  problems.critical_if(is(DD_MODE_OUT_OF_SPACE) && !is_device_full,
                       "out of " + lacking_space(volume));
  problems.warn_if(is(DD_MODE_RW) && volume.statistics.flag(DD_STAT_LOW_SPACE),
                   "low on " + lacking_space(volume));
  // A volume that was started read-only may have met damage all the same.
  problems.critical_if(is(DD_MODE_RO) && volume.started_read_only && !volume.causes.mode.empty(),
                       volume.causes.mode);
  problems.warn_if(volume.reserve_released,
                   fmt::format("its reserve is released (once there is room: dedupctl set {} "
                               "reserve=held)",
                               volume.name));
}

// A total goes on after the incidents are cleared, but is then no reason to warn.
uint64_t damage_not_cleared(const Observation& volume, dd_counter total) {
  const bool is_cleared =
      volume.statistics.has(DD_STAT_INCIDENTS) &&
      std::ranges::count(volume.incidents, dd_incident_names[DD_INCIDENT_DAMAGE],
                         &Incident::kind) == 0;
  return is_cleared ? 0 : volume.statistics.number_or_0(total);
}

// What is still wrong is on record as bad, and so is critical.
void judge_checks(const Observation& volume, Problems& problems) {
  const uint64_t failures = damage_not_cleared(volume, DD_STAT_CHECK_FAILURES);
  problems.warn_if(
      failures != 0,
      fmt::format("the device gave wrong data {} times since the start, which was refused "
                  "(check the device, and run dedupctl verify {})",
                  failures, volume.name));
}

void judge_disks_and_pages(const Observation& volume, Problems& problems) {
  const Statistics& statistics = volume.statistics;
  problems.critical_if(
      statistics.number_or_0(DD_STAT_BAD_LEAVES) != 0,
      fmt::format("a page of its map is damaged, so the addresses there fail until they are "
                  "written again (dedupctl verify {} names them)",
                  volume.name));
  const uint64_t rebuilt = damage_not_cleared(volume, DD_STAT_COUNTS_REBUILT);
  problems.warn_if(rebuilt != 0,
                   fmt::format("{} pages of counts were found damaged since the start, which a "
                               "recount rebuilds with no loss (check the device)",
                               rebuilt));
  const uint64_t refused = statistics.number_or_0(DD_STAT_QUOTA_ERRORS);
  problems.warn_if(refused != 0,
                   fmt::format("{} writes failed at a disk's quota since the start (see dedupctl "
                               "disk list {})",
                               refused, volume.name));
  problems.warn_if(pool::awaits_disks(statistics),
                   fmt::format("it does not know its disks, so background work waits (run dedupctl "
                               "disk start {})",
                               volume.name));
}

void judge_requests(const Observation& volume, Problems& problems) {
  const Statistics& statistics = volume.statistics;
  const uint64_t waited = statistics.number(DD_STAT_OLDEST_REQUEST);
  const std::string stuck = fmt::format("a request has been stuck for {} s", waited);
  problems.critical_if(waited >= kStuckSeconds, stuck);
  problems.warn_if(waited >= kSlowSeconds && waited < kStuckSeconds, stuck);
  problems.warn_if(volume.suspended, "suspended (see dmsetup resume)");

  // The totals go on after the incidents are cleared, but the cause is then forgotten.
  const bool keeps_incidents = statistics.has(DD_STAT_INCIDENTS);
  const uint64_t errors = statistics.number(DD_STAT_IO_ERRORS);
  problems.warn_if(errors != 0 && !(keeps_incidents && volume.causes.error.empty()),
                   fmt::format("{} I/O errors since the start{}", errors,
                               in_brackets(volume.causes.error, "the last: ")));
  const uint64_t refused = statistics.number(DD_STAT_NO_SPACE_ERRORS);
  problems.warn_if(refused != 0 && !keeps_incidents,
                   fmt::format("{} writes failed for lack of space since the start (check what "
                               "was being written)",
                               refused));
}

void judge_incidents(const Observation& volume, Problems& problems) {
  for (const Incident& incident : volume.incidents) {
    std::string problem = incident_phrase(incident);
    if (&incident == &volume.incidents.back())
      problem += fmt::format(", on record until dedupctl status {} --clear", volume.name);
    problems.warn_if(true, problem);
  }
}

// Misses do not show how much is lacking, so the advice is to double it.
void judge_memory(const Observation& volume, Problems& problems) {
  const uint64_t percent = volume.statistics.number(DD_STAT_MISS_PERCENT);
  if (percent < kMostMissPercent) return;
  const uint64_t memory = volume.statistics.number(DD_STAT_MEMORY_BYTES);
  const uint64_t mebibytes = std::min(2 * memory, volume.most_memory) >> 20;
  const std::string advice =
      mebibytes > memory >> 20
          ? fmt::format("try dedupctl set {} memory={}M", volume.name, mebibytes)
          : "it is half of RAM already, so the host needs more";
  problems.warn_if(
      true,
      fmt::format(
          "its memory of {} is too small: {}% of recent requests had to read metadata first ({})",
          size_text(memory), percent, advice));
}

}  // namespace

Causes parse_causes(const std::string& reply) {
  Causes causes;
  std::istringstream lines(reply);
  for (std::string kind, sentence; lines >> kind && std::getline(lines >> std::ws, sentence);) {
    if (kind == "mode") causes.mode = sentence;
    if (kind == "error") causes.error = sentence;
  }
  return causes;
}

Health judge_health(const Observation& volume) {
  const DamageCounts damage = damage_of(volume.statistics);
  Problems problems;
  judge_devices(volume, problems);
  judge_mode_and_space(volume, problems);
  for (const std::string& phrase : damage_phrases(damage)) problems.critical_if(true, phrase);
  judge_checks(volume, problems);
  judge_disks_and_pages(volume, problems);
  judge_requests(volume, problems);
  judge_memory(volume, problems);
  problems.critical_if(volume.damage_suspected,
                       "a scrub before the upgrade found bad blocks (run dedupctl verify)");
  problems.warn_if(!volume.background_obstacle.empty(),
                   "dedupd cannot work: " + volume.background_obstacle);
  judge_incidents(volume, problems);

  Health health{.name = volume.name,
                .summary = health_summary(volume, damage),
                .damage = damage,
                .incidents = volume.incidents};
  problems.add_to(health);
  return health;
}

const char* severity_word(Severity severity) {
  constexpr std::array kWords{"OK", "WARNING", "CRITICAL", "UNKNOWN"};
  return kWords.at(static_cast<size_t>(severity));
}

std::string health_text(const Health& health) {
  std::string line =
      (health.name.empty() ? "" : health.name + ": ") + severity_word(health.severity);
  const char* separator = ": ";
  for (const std::string& problem : health.problems) {
    line += std::exchange(separator, "; ") + problem;
  }
  if (!health.summary.empty()) line += separator + health.summary;
  return printable(line) + "\n";
}

Json health_object(const Health& health) {
  const DamageCounts& damage = health.damage;
  return {{"name", health.name.empty() ? Json() : Json(health.name)},
          {"status", lower_case(severity_word(health.severity))},
          {"problems", health.problems},
          {"summary", health.summary},
          {"bad_blocks", damage.bad_blocks},
          {"lost_blocks", damage.lost_blocks},
          {"verified_at", damage.verified_at != 0 ? Json(damage.verified_at) : Json()},
          {"verified_blocks", damage.checked_blocks},
          {"unverified_blocks", damage.unchecked_blocks},
          {"incidents", incidents_json(health.incidents)}};
}

std::string health_json(const Health& health) { return json_document(health_object(health)); }

std::string healths_text(std::vector<Health> healths) {
  if (healths.empty()) return health_text({.name = "", .summary = "no volume is running"});
  std::ranges::stable_sort(healths, std::greater(), &Health::severity);
  std::string text;
  for (const Health& health : healths) text += health_text(health);
  return text;
}

std::string healths_json(const std::vector<Health>& healths) {
  Json array = Json::array();
  for (const Health& health : healths) array.push_back(health_object(health));
  return json_document(array);
}

}  // namespace dedup
