// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/traffic.hpp"

#include <dm-dedup/format.h>

#include <sstream>

namespace dedup {

Flow Flow::since(const Flow& earlier) const {
  if (requests < earlier.requests || bytes < earlier.bytes) return *this;
  return {requests - earlier.requests, bytes - earlier.bytes, milliseconds - earlier.milliseconds};
}

std::optional<double> Flow::mean_milliseconds() const {
  if (requests == 0) return std::nullopt;
  return milliseconds / static_cast<double>(requests);
}

Traffic parse_traffic(const std::string& line) {
  Traffic traffic;
  std::istringstream fields(line);
  for (Flow* flow : {&traffic.reads, &traffic.writes}) {
    uint64_t merges = 0;
    uint64_t sectors = 0;
    fields >> flow->requests >> merges >> sectors >> flow->milliseconds;
    flow->bytes = sectors * DD_SECTOR_SIZE;
  }
  fields >> traffic.in_flight;
  return traffic;
}

}  // namespace dedup
