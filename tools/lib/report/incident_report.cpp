// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/incident_report.hpp"

#include <dm-dedup/validate.h>

#include <array>
#include <nlohmann/json.hpp>

#include "base/error.hpp"

namespace dedup {

std::optional<std::vector<Incident>> read_stored_incidents(const BlockDevice& metadata,
                                                           const dd_super& super) {
  std::vector<Incident> incidents;
  if ((__le64_to_cpu(super.compat) & DD_COMPAT_INCIDENTS) == 0) return incidents;
  const dd_geometry geometry = dd_geometry_of(&super);
  const PhysicalBlock place(dd_table_block(&geometry, {0, DD_KIND_INCIDENTS, 0}));
  Block page;
  try {
    metadata.read(place, page);
  } catch (const Error&) {
    return std::nullopt;
  }
  std::array<dd_incident, DD_INCIDENT_KINDS> stored{};
  dd_incidents_read(page.data(), dd_checksum_seed(super.uuid), place.value(), stored.data());
  for (size_t kind = 0; kind < stored.size(); ++kind) {
    const dd_incident& last = stored.at(kind);
    if (last.count == 0) continue;
    incidents.push_back(
        {dd_incident_names[kind], __le64_to_cpu(last.count), __le64_to_cpu(last.time), last.text});
  }
  return incidents;
}

Json incidents_json(const std::vector<Incident>& incidents) {
  Json array = Json::array();
  for (const auto& [kind, count, time, text] : incidents) {
    array.push_back({{"kind", kind}, {"count", count}, {"last_at", time}, {"text", text}});
  }
  return array;
}

}  // namespace dedup
