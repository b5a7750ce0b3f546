// SPDX-License-Identifier: GPL-2.0-or-later
// What has gone wrong on a volume. It keeps the last of each kind until they are cleared.
#pragma once

#include <string>
#include <vector>

#include "live/running.hpp"

namespace dedup {

struct Incident {
  std::string kind;  // one of dd_incident_names, or what a newer module has added
  uint64_t count;    // since the record was cleared
  uint64_t time;     // of the last, in seconds since 1970
  std::string text;  // the module's sentence on the last

  bool operator==(const Incident&) const = default;
};

std::vector<Incident> parse_incidents(const std::string& reply);
// The reply to `incidents`, which needs no I/O. A module that keeps none is not asked.
std::string ask_for_incidents(const RunningVolume& volume, const Statistics& statistics);
std::vector<Incident> incidents_of(const RunningVolume& volume);
// Throws if the volume cannot be written.
void clear_incidents(const RunningVolume& volume);

// Such as "ran full 3 times, last at 2026-03-01 04:10:22 (the module's sentence)".
std::string incident_phrase(const Incident& incident);

}  // namespace dedup
