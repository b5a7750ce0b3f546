// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <fmt/format.h>

#include <map>

#include "live/replies.hpp"

namespace dedup {

// An idle volume's reply to `stats`, but for these values.
inline std::string stats_reply_with(const std::map<dd_counter, std::string>& values) {
  std::string reply;
  for (int counter = 0; counter < DD_COUNTER_COUNT; ++counter) {
    const dd_counter_info& info = dd_counters[counter];
    const auto given = values.find(static_cast<dd_counter>(counter));
    const char* idle = info.type == DD_COUNTER_MODE   ? "rw"
                       : info.type == DD_COUNTER_FLAG ? "false"
                                                      : "0";
    reply += fmt::format("{} {}\n", info.key, given != values.end() ? given->second : idle);
  }
  return reply;
}

inline Statistics statistics_with(const std::map<dd_counter, std::string>& values) {
  return Statistics(stats_reply_with(values));
}

}  // namespace dedup
