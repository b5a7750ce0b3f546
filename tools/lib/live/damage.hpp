// SPDX-License-Identifier: GPL-2.0-or-later
// The module's record of damage, as its counters give it. Whatever reports damage reads it here.
#pragma once

#include <string>
#include <vector>

#include "live/replies.hpp"

namespace dedup {

struct DamageCounts {
  uint64_t bad_blocks = 0;
  bool overflowed = false;
  uint64_t lost_blocks = 0;
  uint64_t verified_at = 0;  // in seconds since 1970, or 0
  uint64_t checked_blocks = 0;
  uint64_t unchecked_blocks = 0;
};

DamageCounts damage_of(const Statistics& statistics);
// One for each kind of damage that there is.
std::vector<std::string> damage_phrases(const DamageCounts& damage);
// When the data was last verified, and how much of it could be.
std::string verification_phrase(const DamageCounts& damage);
// Seconds since 1970, as local time.
std::string time_text(uint64_t seconds);

}  // namespace dedup
