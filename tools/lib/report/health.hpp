// SPDX-License-Identifier: GPL-2.0-or-later
// One verdict on a running volume.
#pragma once

#include "live/assignment.hpp"
#include "live/damage.hpp"
#include "live/device_faults.hpp"
#include "live/replies.hpp"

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
};

enum class Severity { kOk, kWarning, kCritical };

struct Health {
  std::string name;
  Severity severity = Severity::kOk;
  std::vector<std::string> problems{};  // the worst first
  std::string summary{};
  DamageCounts damage{};
};

Health judge_health(const Observation& volume);
// One line.
std::string health_text(const Health& health);
std::string health_json(const Health& health);

}  // namespace dedup
