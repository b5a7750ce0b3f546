// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/incidents.hpp"

#include <dm-dedup/format.h>
#include <fmt/format.h>

#include <array>
#include <sstream>

#include "base/error.hpp"
#include "live/damage.hpp"
#include "live/writable.hpp"

namespace dedup {
namespace {

std::string what_happened(const std::string& kind) {
  constexpr std::array<const char*, DD_INCIDENT_KINDS> kDeeds{"a write failed", "ran full",
                                                              "changed its mode", "found damage"};
  for (size_t i = 0; i < kDeeds.size(); ++i) {
    if (kind == dd_incident_names[i]) return kDeeds.at(i);
  }
  return kind;
}

}  // namespace

std::vector<Incident> parse_incidents(const std::string& reply) {
  std::vector<Incident> incidents;
  std::istringstream lines(reply);
  for (std::string line; std::getline(lines, line);) {
    std::istringstream words(line);
    Incident& incident = incidents.emplace_back();
    if (!(words >> incident.kind >> incident.count >> incident.time)) reject_reply(line);
    std::getline(words >> std::ws, incident.text);
  }
  return incidents;
}

std::string ask_for_incidents(const RunningVolume& volume, const Statistics& statistics) {
  return statistics.number_or_0(DD_STAT_INCIDENTS) != 0 ? volume.send("incidents") : "";
}

std::vector<Incident> incidents_of(const RunningVolume& volume) {
  return parse_incidents(ask_for_incidents(volume, volume.statistics()));
}

void clear_incidents(const RunningVolume& volume) {
  try {
    volume.send("clear-incidents");
  } catch (const SystemError& error) {
    if (error.code() != EROFS) throw;
    throw Error(fmt::format("{}: The incidents stay, because the volume cannot be written: {}",
                            volume.name(), why_unwritable(volume)));
  }
}

std::string incident_phrase(const Incident& incident) {
  return fmt::format("{} {}at {}{}", what_happened(incident.kind),
                     incident.count > 1 ? fmt::format("{} times, last ", incident.count) : "",
                     time_text(incident.time),
                     incident.text.empty() ? "" : " (" + incident.text + ")");
}

}  // namespace dedup
