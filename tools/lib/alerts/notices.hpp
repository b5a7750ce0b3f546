// SPDX-License-Identifier: GPL-2.0-or-later
// What is news about a volume. docs/alerts.md describes the events.
#pragma once

#include <map>

#include "live/incidents.hpp"

namespace dedup::alerts {

// What is known of a volume: its state, and the last incident of each kind. Each value is a line.
using Marks = std::map<std::string, std::string>;
inline constexpr const char* kStateMark = "state";

struct Notice {
  std::string event;
  std::string message;  // one line, which begins with the volume's name
  uint64_t time = 0;    // when it was noticed, in seconds since 1970
  // Whether it describes the volume's state, so that the last of these must come last.
  bool is_state = false;
  // Whether it describes nothing else, so that the next state makes it worthless.
  bool is_passing = false;
  Marks marks{};  // what is known once it has been told
};

// A volume at one moment.
struct Look {
  std::string name;
  std::string mode = dd_mode_names[DD_MODE_RW];
  bool started_read_only = false;
  bool is_low = false;
  bool is_device_full = false;
  dd_space_figures space{};
  std::vector<Incident> incidents{};
  uint64_t time = 0;
};

// Brings `known` up to date. A notice of the present state comes after those of earlier ones.
std::vector<Notice> find_news(const Look& look, Marks& known);

}  // namespace dedup::alerts
