// SPDX-License-Identifier: GPL-2.0-or-later
// The counters in Prometheus's text format.
#pragma once

#include "report/health.hpp"

namespace dedup {

// `silent` names the volumes that are running but gave no answer.
std::string metrics_text(const std::vector<Observation>& volumes,
                         const std::vector<std::string>& silent, bool daemon_running);

}  // namespace dedup
