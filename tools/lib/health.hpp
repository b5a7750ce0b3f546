// SPDX-License-Identifier: GPL-2.0-or-later
// One verdict on a running volume.
#pragma once

#include "replies.hpp"

namespace dedup {

// All that is watched of a volume, at one moment.
struct Observation {
  std::string name;
  Statistics statistics;
  std::vector<Stream> streams{};
  bool suspended = false;
  bool started_read_only = false;

  bool background_paused = false;
  uint64_t background_percent = 0;
  uint64_t last_pass_at = 0;  // in seconds since 1970, or 0
  uint64_t last_scrub_at = 0;
  uint64_t scrub_bad_blocks = 0;

  std::optional<Membership> member{};
  uint64_t cluster_free_blocks = 0;  // a member's setting
};

enum class Severity { kOk, kWarning, kCritical };

struct Health {
  std::string name;
  Severity severity = Severity::kOk;
  std::vector<std::string> problems{};  // the worst first
  std::string summary{};
};

Health judge_health(const Observation& volume);
// One line.
std::string health_text(const Health& health);
std::string health_json(const Health& health);

}  // namespace dedup
