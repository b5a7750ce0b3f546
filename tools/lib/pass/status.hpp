// SPDX-License-Identifier: GPL-2.0-or-later
// What dedupctl tells of the background work. It changes nothing, and needs no index.
#pragma once

#include "base/json.hpp"
#include "pass/state.hpp"

namespace dedup::pass {

struct BackgroundStatus {
  Summary summary;
  bool daemon_running = false;
  bool paused = false;
  std::string obstacle{};  // why dedupd cannot work on the volume, or empty
  PackSummary packing{};
  uint64_t suggested_saving = 0;  // the blocks that turning compression on would save, if it pays
};

BackgroundStatus read_status(const std::string& name, const std::string& uuid);
// When dedupd or `verify` last ended one, or 0.
Seconds last_scrub_at(const Summary& summary, const DamageCounts& damage);
// Lines to follow the statistics.
std::string status_text(const BackgroundStatus& status, const DamageCounts& damage);
// The JSON document of the statistics, with a member "background".
std::string add_status_json(const std::string& statistics, const BackgroundStatus& status,
                            const DamageCounts& damage);

// One phrase for each reason to wait.
std::vector<std::string> backlog_phrases(const Backlog& backlog);
Json backlog_json(const Backlog& backlog);

// Ranks as of the last heat that a pass or the daemon collected.
class Ranker {
 public:
  explicit Ranker(const Primitives& volume);

  // Visits the extent in parts, cut where the rank changes.
  void split(const Extent& extent, const std::function<void(const Extent&, Rank)>& visit);

 private:
  Rank rank_at(LogicalBlock block);

  RegionTable regions_;
  Thresholds thresholds_;
  Seconds now_ = wall_clock();
  uint64_t cached_region_ = ~0ULL;
  Rank cached_rank_ = Rank::kUnsettled;
};

}  // namespace dedup::pass
