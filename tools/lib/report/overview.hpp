// SPDX-License-Identifier: GPL-2.0-or-later
// What `status` says of each volume, for people or as JSON.
#pragma once

#include <ctime>

#include "admin/resize.hpp"
#include "report/health.hpp"

namespace dedup {

struct Overview {
  Health health;
  std::optional<Observation> seen{};  // none if it is not running, or gives no answer
  std::optional<Growth> growth{};     // what `resize` would do
  std::vector<Incident> cleared{};    // just now
};

std::string overviews_text(const std::vector<Overview>& overviews, std::time_t now);
std::string overview_json(const Overview& overview);
std::string overviews_json(const std::vector<Overview>& overviews);

}  // namespace dedup
