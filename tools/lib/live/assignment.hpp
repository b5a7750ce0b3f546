// SPDX-License-Identifier: GPL-2.0-or-later
// Settings as users give them.
#pragma once

#include <dm-dedup/settings.h>
#include <cstdint>

#include <string>
#include <vector>

namespace dedup {

struct Assignment {
  unsigned setting;  // an index into dd_settings
  uint64_t value;

  std::string key() const { return dd_settings[setting].key; }
  std::string value_text() const;
  // "<key> <value>", for a table line or a message.
  std::string words() const { return key() + " " + value_text(); }
};

// These take any letter case, and throw a UsageError that says what would be right.
unsigned find_setting(const std::string& key);
// Each is KEY=VALUE, or the two words KEY VALUE. Of two with one key, only the later is returned.
std::vector<Assignment> parse_assignments(const std::vector<std::string>& words);

// Throws if one of them is not for a cluster's member. The message calls that `name`.
void check_fit_for_member(const std::string& name, const std::vector<Assignment>& assignments);

// What a setting takes, with its default first: such as "auto, hdd, flash" or "10; 0 to 100".
std::string describe_values(unsigned setting);

// The most that `memory` can be on this host.
uint64_t half_of_ram();

}  // namespace dedup
