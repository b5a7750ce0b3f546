// SPDX-License-Identifier: GPL-2.0-or-later
// The module's record of damage, as its counters give it. Whatever reports damage reads it here.
#pragma once

#include <string>
#include <vector>

#include "live/replies.hpp"

namespace dedup {

struct DamageCounts {
  // False while an upgrade has left an older module loaded. All else is then 0.
  bool is_kept = false;
  uint64_t bad_blocks = 0;
  bool overflowed = false;
  uint64_t lost_blocks = 0;
  uint64_t verified_at = 0;  // in seconds since 1970, or 0
  uint64_t checked_blocks = 0;
  uint64_t unchecked_blocks = 0;
};

inline constexpr const char* kModuleIsOlder =
    "the loaded module is older than the tools, and keeps no record of damage (reboot, or stop "
    "all volumes and load it again)";

// An older module has fewer.
bool has_counter(const Statistics& statistics, dd_counter counter);
DamageCounts damage_of(const Statistics& statistics);
// One for each kind of damage that there is.
std::vector<std::string> damage_phrases(const DamageCounts& damage);
// When the data was last verified, and how much of it could be.
std::string verification_phrase(const DamageCounts& damage);
// Seconds since 1970, as local time.
std::string time_text(uint64_t seconds);

}  // namespace dedup
