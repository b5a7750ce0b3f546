// SPDX-License-Identifier: GPL-2.0-or-later
// What a member does for the cluster after each pass over its own volume.
#pragma once

#include "cluster/collector.hpp"
#include "cluster/exchange.hpp"
#include "cluster/grants.hpp"

namespace dedup::cluster {

struct RoundReport {
  Supplied groups;
  Exchanged exchanged;
  Collected collected;
  std::optional<std::string> frozen;  // if it is: why
  std::optional<std::string> ledger_full;
};

// Tends the member's grants. A frozen cluster is reported, not thrown.
RoundReport run_supply(Member& member);

// Offers and links what the pass has looked at, collects, and tends the grants unless the mode is
// kRoutine. The caller owns the pass::Lock of `directory`, the volume's folder.
RoundReport run_round(Member& member, Collector& collector, const std::filesystem::path& directory,
                      const pass::IndexMemory& memory, pass::Mode mode,
                      pass::Supervisor& supervisor);

}  // namespace dedup::cluster
