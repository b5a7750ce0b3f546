// SPDX-License-Identifier: GPL-2.0-or-later
// One verdict on a running volume.
#pragma once

#include "base/json.hpp"
#include "live/assignment.hpp"
#include "live/damage.hpp"
#include "live/device_faults.hpp"
#include "live/incidents.hpp"
#include "live/replies.hpp"
#include "live/traffic.hpp"

namespace dedup {

// The module's sentences on what has gone wrong. Either may be empty.
struct Causes {
  std::string mode;
  std::string error;
};

Causes parse_causes(const std::string& reply);

// In the order of Observation::devices.
inline constexpr std::array kDeviceRoles{"data", "metadata"};

// All that is watched of a volume, at one moment.
struct Observation {
  std::string name;
  Statistics statistics;
  std::vector<Stream> streams{};
  bool suspended = false;
  bool started_read_only = false;
  bool reserve_released = false;
  bool compresses = false;
  uint64_t most_memory = half_of_ram();
  Causes causes{};
  std::vector<std::vector<DeviceFault>> devices{};  // empty if they were not examined

  bool background_paused = false;
  uint64_t background_percent = 0;
  uint64_t last_pass_at = 0;  // in seconds since 1970, or 0
  uint64_t last_scrub_at = 0;
  std::string background_obstacle{};  // why dedupd cannot work
  bool damage_suspected = false;      // by an earlier version's scrub

  std::optional<Membership> member{};
  uint64_t cluster_free_blocks = 0;  // a member's setting

  std::string uuid{};
  std::vector<Incident> incidents{};
  Traffic traffic{};
  bool is_split = false;
  bool always_fits = false;  // its devices can hold its whole size of distinct data
};

enum class Severity { kOk, kWarning, kCritical, kUnknown };

struct Health {
  std::string name;  // empty for a verdict on the host
  Severity severity = Severity::kOk;
  std::vector<std::string> problems{};  // the worst first
  std::string summary{};
  DamageCounts damage{};
  std::vector<Incident> incidents{};
};

Health judge_health(const Observation& volume);
// Such as "WARNING".
const char* severity_word(Severity severity);
// One line.
std::string health_text(const Health& health);
Json health_object(const Health& health);
std::string health_json(const Health& health);
// Of all volumes: a line each, with the worst first, since monitors show only one line.
std::string healths_text(std::vector<Health> healths);
std::string healths_json(const std::vector<Health>& healths);

}  // namespace dedup
