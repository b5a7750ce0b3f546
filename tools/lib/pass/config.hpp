// SPDX-License-Identifier: GPL-2.0-or-later
// dedupd's configuration file: lines of "key = value".
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "pass/budget.hpp"
#include "pass/policy.hpp"

namespace dedup::pass {

inline constexpr const char* kDefaultConfigPath = "/etc/dedupd.conf";

// docs/background.md says what each means.
struct Config {
  uint64_t rate = 100 << 20;
  uint64_t memory = 128 << 20;
  uint64_t index_space = kAutoSpace;
  Hours hours;
  bool paused = false;
  uint64_t interval_seconds = 60;
  uint64_t idle_iops = 10;
  uint64_t busy_percent = 2;
  bool hotspot_avoidance = true;
  uint64_t defragment_percent = 2;
  uint64_t scrub_days = 30;
  uint64_t scrub_rate = 20 << 20;
  std::vector<std::string> notify{};  // a program and its arguments

  bool operator==(const Config&) const = default;
};

// Throws an Error that starts with "<origin>:<line>: ".
Config parse_config(std::string_view bytes, const std::string& origin);
// With no path, reads the default file if there is one.
Config load_config(const std::optional<std::string>& path);
// Every key, as text that parses back.
std::string config_text(const Config& config);

}  // namespace dedup::pass
